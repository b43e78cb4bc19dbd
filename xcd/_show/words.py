"""Numbers as people read them."""

from math import floor, isfinite, log10


def number(value: float) -> str:
    """Three significant digits, and every whole one.

    >>> number(12345.6), number(0.012345), number(2.0)
    ('12,346', '0.0123', '2')
    """
    if not isfinite(value):
        return "unknown"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


def count(how_many: int, thing: str) -> str:
    return f"{how_many:,} {thing}{'s' * int(how_many != 1)}"


def area(square_metres: float, pixels: int) -> str:
    """
    >>> area(900, 1), area(25_000, 250), area(3.2e6, 32_000), area(float("nan"), 12)
    ('900 m²', '2.5 ha', '3.2 km²', '12 pixels')
    """
    if not isfinite(square_metres):
        return count(pixels, "pixel")
    unit, size = ("km²", 1e6) if square_metres >= 1e6 else ("ha", 1e4)
    if square_metres < 1e4:
        unit, size = "m²", 1
    return f"{number(square_metres / size)} {unit}"


def length(metres: float) -> str:
    return f"{number(metres / 1000)} km" if metres >= 1000 else f"{number(metres)} m"


def place(longitude: float, latitude: float) -> str:
    """
    >>> place(238.5, 37.25)
    '37.25000° N, 121.50000° W'
    """
    longitude = (longitude + 180) % 360 - 180
    north, east = "NS"[int(latitude < 0)], "EW"[int(longitude < 0)]
    return f"{abs(latitude):.5f}° {north}, {abs(longitude):.5f}° {east}"


def round_below(value: float) -> float:
    """The largest 1, 2 or 5 times a power of ten that is no more than the value."""
    power = 10.0 ** floor(log10(value))
    return power * (5 if value >= 5 * power else 2 if value >= 2 * power else 1)
