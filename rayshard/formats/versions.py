"""The version number that every stored format carries."""

from rayshard.errors import InputError


def check_format(found: object, newest: int, source: str) -> None:
    """Refuse a file that a later release wrote, before its unknown keys confuse the reader."""
    if type(found) is not int or found < 1:
        raise InputError(f"{source}: format should be a whole number such as 1, not {found!r}.")
    if found > newest:
        raise InputError(
            f"{source} has format {found}, and this rayshard reads up to format {newest}. "
            "Upgrade rayshard."
        )
