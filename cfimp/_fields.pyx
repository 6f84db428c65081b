"""Split the lines of a tidy text file, and read its numbers. cfimp/files/tidy.py says when."""

import csv

import numpy as np

cimport cython
from cpython.conversion cimport PyOS_string_to_double
from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.float cimport LDBL_MANT_DIG
from libc.math cimport NAN
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memchr, memcmp

from cfimp.kernel._memory cimport Pool

cpdef enum Sign:  # what the cells of a column show, as bits
    NUMBER = 1
    POINT = 2
    COMMA = 4
    NOT_THOUSANDS = 8  # a decimal mark that cannot be a thousands mark
    NOT_CHOICES = 16  # a number that cannot be a list such as 1,3
    OTHER = 32  # a cell that is no plain number, or that could be a code

cdef enum:
    MAX_DIGITS = 15  # a double holds these exactly,
    MAX_POWER = 22  # and this power of ten

cdef double[MAX_POWER + 1] POWERS = [float(10 ** <object>k) for k in range(MAX_POWER + 1)]


class Untidy(Exception):
    """The file has something other than whole rows on single lines."""


cdef struct Field:
    const uint8_t* start
    const uint8_t* end
    bint doubled  # whether it has "" for a quotation mark


cdef inline bint is_digit(uint8_t sign) noexcept:
    return c"0" <= sign <= c"9"


cdef inline int read_number(Field field, double* out) except -1:
    """Set `out` to the field's number, rounded as `float` would, and return its signs."""
    cdef const uint8_t* at = field.start
    cdef bint negative = at[0] == c"-"
    at += negative or at[0] == c"+"
    cdef const uint8_t* first = at
    cdef uint64_t digits = 0
    cdef int decimals = 0, signs = NUMBER
    while at < field.end and is_digit(at[0]):
        digits, at = 10 * digits + (at[0] - c"0"), at + 1
    cdef int whole = at - first
    if at < field.end and (at[0] == c"." or at[0] == c","):
        signs |= POINT if at[0] == c"." else COMMA
        at += 1
        while at < field.end and is_digit(at[0]):
            digits, at, decimals = 10 * digits + (at[0] - c"0"), at + 1, decimals + 1
        if decimals != 3 or not 0 < whole <= 3 or first[0] == c"0":
            signs |= NOT_THOUSANDS
    if whole + decimals == 0 or whole > MAX_DIGITS or (whole > 1 and first[0] == c"0"):
        return OTHER
    if whole != 0 and (whole > 2 or decimals > 2 or first[0] == c"0" or first[0] > c"2" and whole == 2):
        signs |= NOT_CHOICES
    if at < field.end or not divide(digits, whole + decimals - (first[0] == c"0"), decimals, out):
        return signs | read_slowly(field, at, out)
    out[0] = -out[0] if negative else out[0]
    return signs


cdef inline bint divide(uint64_t digits, int count, int decimals, double* out) noexcept:
    """Set `out` to `digits` over a power of ten, if one division surely rounds it correctly."""
    if decimals > MAX_POWER or count > 19:
        return False
    if count <= MAX_DIGITS:
        out[0] = digits / POWERS[decimals]
        return True
    # With a wider type, only a quotient that lands halfway between two doubles can round wrongly.
    cdef long double wide = <long double>digits / POWERS[decimals]
    out[0] = <double>wide
    cdef long double mirrored = 2 * wide - out[0]
    return LDBL_MANT_DIG == 64 and (wide == out[0] or <double>mirrored != mirrored)


cdef int read_slowly(Field field, const uint8_t* at, double* out) except -1:
    """Read a number with many digits, or with an exponent, which starts `at`. Return any further sign."""
    if at < field.end:
        if at[0] != c"e" and at[0] != c"E":
            return OTHER
        at += 1 + (at + 1 < field.end and (at[1] == c"-" or at[1] == c"+"))
        if not (<const char*>at)[:field.end - at].isdigit():
            return OTHER
    cdef bytes text = (<const char*>field.start)[:field.end - field.start].replace(b",", b".")
    out[0] = PyOS_string_to_double(text, NULL, NULL)
    return 0


cdef str text_of(Field field):
    cdef str text = PyUnicode_DecodeUTF8(<const char*>field.start, field.end - field.start, NULL)
    return (text.replace('""', '"') if field.doubled else text).strip()


@cython.final
cdef class Words:
    """A column's distinct fields as `texts`, in order of appearance, and each row's place in them."""

    cdef readonly list texts
    cdef readonly int[::1] places
    cdef readonly bint altered  # whether some text is shorter than its field
    cdef Pool pool
    cdef Field* distinct
    cdef int* slots  # a hash table of 1 + place, with 0 for a free slot
    cdef uint64_t mask

    def __init__(self, rows):
        self.texts, self.places, self.pool = [], np.empty(rows, np.intc), Pool()
        self.mask = (2 << rows.bit_length()) - 1
        self.slots = <int*>self.pool.allocate(self.mask + 1, sizeof(int))
        self.distinct = <Field*>self.pool.allocate(rows, sizeof(Field))

    cdef void note(self, Py_ssize_t row, Field field) except *:
        cdef Py_ssize_t size = field.end - field.start
        cdef uint64_t key = 0
        cdef uint8_t sign
        cdef Field other
        for sign in field.start[:size]:
            key = (key + sign) * 0x9E3779B97F4A7C15ULL
        key = key >> 32 & self.mask
        while self.slots[key]:
            other = self.distinct[self.slots[key] - 1]
            if other.end - other.start == size and other.doubled == field.doubled and not memcmp(
                    other.start, field.start, size):
                break
            key = (key + 1) & self.mask
        else:
            self.distinct[len(self.texts)] = field
            self.texts.append(text := text_of(field))
            self.altered |= len(text) != size
            self.slots[key] = len(self.texts)
        self.places[row] = self.slots[key] - 1


@cython.final
cdef class Table:
    """The lines of `data` from `start` to `end`, each of `width` fields. The first is the header."""

    cdef readonly Py_ssize_t rows
    cdef bytes data
    cdef frozenset absent
    cdef Pool pool
    cdef Field* fields  # of the last line that was split
    cdef const uint8_t* body
    cdef const uint8_t* end
    cdef Py_ssize_t width, longest
    cdef uint8_t separator

    def __init__(self, bytes data, Py_ssize_t start, Py_ssize_t end, uint8_t separator, Py_ssize_t width,
                 frozenset absent):
        self.data, self.separator, self.width, self.absent = data, separator, width, absent
        self.longest = csv.field_size_limit()
        self.end = <const uint8_t*>data + end
        cdef const uint8_t* at = <const uint8_t*>memchr(<const uint8_t*>data, c"\n", end)
        while at != NULL:
            self.rows += 1
            at = <const uint8_t*>memchr(at + 1, c"\n", self.end - at - 1)
        if self.rows * width > end + 1:  # each field needs a byte to end it
            raise Untidy
        self.pool = Pool()
        self.fields = <Field*>self.pool.allocate(width, sizeof(Field))
        self.body = self.split(<const uint8_t*>data + start)

    cdef const uint8_t* split(self, const uint8_t* at) except NULL:
        """Fill `fields` from the line that starts `at`, and return the next. A bytes object ends in 0."""
        cdef Field* field
        cdef Py_ssize_t j
        cdef bint filled = False
        cdef uint8_t separator = self.separator
        for j in range(self.width):
            field = self.fields + j
            while at[0] == c" ":
                at += 1
            field.start, field.doubled = at, False
            if at[0] == c'"':
                field.start = at = at + 1
                while at[0] != c'"' or at[1] == c'"':
                    if at[0] < c" " and at[0] != c"\t":
                        raise Untidy
                    field.doubled |= at[0] == c'"'
                    at += 1 + (at[0] == c'"')
                field.end, at = at, at + 1
            else:
                while at[0] != separator and (at[0] >= c" " or at[0] == c"\t"):
                    at += 1
                field.end = at
            if field.end - field.start >= self.longest:
                raise Untidy
            filled = filled or (field.start < field.end and (
                c" " < field.start[0] < 127 or len(text_of(field[0])) > 0))
            if j + 1 < self.width:
                if at[0] != separator:
                    raise Untidy
                at += 1
        if filled and at == self.end:
            return at
        at += at[0] == c"\r"
        if not filled or at[0] != c"\n":
            raise Untidy
        return at + 1

    def read(self, as_words):
        """Return each column as `Words` if it is marked, and else as values, signs and words for missing."""
        cdef double** values = <double**>self.pool.allocate(self.width, sizeof(double*))
        cdef int* signs = <int*>self.pool.allocate(self.width, sizeof(int))
        cdef double[::1] column
        cdef Py_ssize_t i, j
        cdef int own
        cdef Field field
        cdef const uint8_t* at = self.body
        cdef list found = [Words(self.rows) if marked else np.empty(self.rows) for marked in as_words]
        cdef list gaps = [set() for _ in found]
        for j in range(self.width):
            if not as_words[j]:
                column = found[j]
                values[j] = &column[0]
        for i in range(self.rows):
            at = self.split(at)
            for j in range(self.width):
                field = self.fields[j]
                if values[j] == NULL:
                    (<Words>found[j]).note(i, field)
                elif not signs[j] & OTHER:
                    own = read_number(field, values[j] + i) if field.start < field.end else OTHER
                    if own & OTHER and (word := text_of(field)) in self.absent:
                        values[j][i], own = NAN, 0
                        (<set>gaps[j]).add(word)
                    signs[j] |= own
        return [found[j] if as_words[j] else (found[j], signs[j], gaps[j]) for j in range(self.width)]
