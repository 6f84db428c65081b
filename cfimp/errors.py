"""The root of every error that cfimp raises."""


class CfimpError(ValueError):
    """A problem with the input, with its cause and its remedy."""
