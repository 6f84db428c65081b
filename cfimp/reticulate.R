# Conversions between R and cfimp. Load them with source(cfimp$R_SCRIPT); they last for the R session.
#
# reticulate's own turn a missing logical into TRUE and missing text into "NA", and in some versions fail on
# dates, on formulas and on the tables of pandas.

local({
  from_python <- function(x) reticulate::py_to_r(x)

  # A data frame goes by way of cfimp's reader of R files, so it is read just as its file would be.
  frame_to_python <- function(x, convert = FALSE) {
    dir.create(folder <- tempfile("cfimp-"), mode = "0700")
    on.exit(unlink(folder, recursive = TRUE))
    saveRDS(x, path <- file.path(folder, "data.rds"), compress = FALSE)
    frame <- reticulate::import("cfimp", convert = FALSE)$read(path)
    frame$set_axis(as.list(attr(x, "row.names")))
  }

  formula_to_python <- function(x, convert = FALSE) {
    reticulate::r_to_py(paste(trimws(deparse(x, width.cutoff = 500L)), collapse = " "))
  }

  # An object that is called on in Python, whose results stay there until they are asked for.
  unconverted <- function(x) reticulate::import("copy", convert = FALSE)$copy(x)

  as_vector <- function(column) {
    type <- from_python(column$dtype$name)
    is_time <- startsWith(type, "datetime")
    cells <- if (is_time) column$dt$strftime("%Y-%m-%d %H:%M:%S") else column
    cells <- as.list(from_python(cells$astype("object")$where(column$notna(), NULL)$tolist()))
    cells[vapply(cells, is.null, NA)] <- NA
    values <- if (length(cells)) unlist(cells) else logical()
    if (startsWith(type, "float")) return(as.double(values))
    if (is_time) return(as.POSIXct(values, tz = "UTC"))
    if (type != "category") return(values)
    factor(values, from_python(column$cat$categories$tolist()), ordered = from_python(column$cat$ordered))
  }

  index_levels <- function(index) {
    places <- seq_len(from_python(index$nlevels)) - 1L
    lapply(places, function(k) as_vector(index$get_level_values(k)$to_series()))
  }

  row_names <- function(index, levels = index_levels(index)) {
    if (inherits(index, c("pandas.RangeIndex", "pandas.core.indexes.range.RangeIndex"))) return(NULL)
    make.unique(do.call(paste, c(unname(levels), sep = ", ")))
  }

  frame_to_r <- function(x) {
    x <- unconverted(x)
    labels <- from_python(x$attrs$get("labels"))
    names <- from_python(x$columns$astype("str")$tolist())
    columns <- lapply(seq_along(names), function(k) {
      structure(as_vector(x$take(list(k - 1L), axis = 1L)$squeeze(axis = 1L)), label = labels[[names[k]]])
    })
    # An index of several levels, or of measured values such as doses, is also wanted as columns.
    levels <- stats::setNames(index_levels(x$index), as.character(from_python(x$index$to_frame()$columns$tolist())))
    leading <- if (length(levels) > 1 || is.double(levels[[1]])) levels
    table <- list2DF(c(leading, stats::setNames(columns, names)))
    row.names(table) <- row_names(x$index, levels)
    table
  }

  series_to_r <- function(x) {
    x <- unconverted(x)
    stats::setNames(as_vector(x), row_names(x$index))
  }

  # Calls from within reticulate find its own methods before any that are registered, so those are replaced.
  register <- function(generic, classes, method) {
    home <- asNamespace("reticulate")
    for (class in classes) {
      if (exists(name <- paste(generic, class, sep = "."), home, inherits = FALSE)) {
        unlockBinding(name, home)
        assign(name, method, home)
        lockBinding(name, home)
      }
      registerS3method(generic, class, method, home)
    }
  }
  register("r_to_py", "data.frame", frame_to_python)
  register("r_to_py", "formula", formula_to_python)
  register("py_to_r", c("pandas.DataFrame", "pandas.core.frame.DataFrame"), frame_to_r)
  register("py_to_r", c("pandas.Series", "pandas.core.series.Series"), series_to_r)

  sent <- data.frame(known = c(NA, FALSE), text = c("NA", NA), row.names = c("p", "q"))
  back <- try(reticulate::py_eval("lambda frame: frame")(sent), silent = TRUE)
  if (!isTRUE(all.equal(back, sent))) {
    stop(
      "With reticulate ", utils::packageVersion("reticulate"), ", a data frame does not reach Python whole. ",
      "Save it with saveRDS(), and give cfimp the file's name in its place. ", if (is.character(back)) back,
      call. = FALSE
    )
  }
})
