"""What the titles of columns and the names of rows say."""

import re

from keras_dufp.files.parts import CARTESIAN, Parts, cartesian_pairs, polar_pairs, words_of

_NUMBERED = "user|ue|antenna|ant|element|tx|rx"
NUMBERED_ROW = re.compile(rf"({_NUMBERED}|u)[a-z_ .#]*\d+", re.IGNORECASE)
NUMBER = re.compile(r"(?:(?<!\w)-)?\d+(?:\.\d+)?")
INDEX = re.compile(
    r"#|unnamed: ?\d[\w.]*|level_\d+|(.*[^a-z])?(id|idx|index)|no\.?|nr|number|name|"
    rf"({_NUMBERED}|row|sample|drop|site|subcarrier)[ _]?(no\.?|nr|number)?",
    re.IGNORECASE,
)
SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
_OTHER_DATA = re.compile(
    r"[xyz]|p[xyz]|pos[xyz]?|position|loc|location|coord|lat|latitude|lon|lng|longitude|alt|"
    r"altitude|height|dist|distance|range|az|azimuth|elevation|angle|ao[ad]|speed|velocity|t|time|"
    r"timestamp|date|delay|freq|frequency|snr|sinr|rssi|rsrp|noise|power|pathloss|loss|los|label|"
    r"weight"
)


def is_other_data(title: str) -> bool:
    """Tells whether a title names something that is kept beside channels, such as a position."""
    return any(map(_OTHER_DATA.fullmatch, words_of(title)))


def stem(title: str) -> str:
    """Returns what "user 2" and "user 3" have in common, with a 0 for each number."""
    return NUMBER.sub("0", title.lower())


def counts_up(numbers: list) -> bool:
    """Tells whether these are 0, 1, 2 and so on, or the same from 1."""
    return any(numbers == list(range(start, start + len(numbers))) for start in (0, 1))


def titled_pairs(titles: list[str]) -> list[tuple[int, int, Parts]]:
    """Returns the positions of the titles that name the two parts of an entry."""
    cartesian = [(real, imag, CARTESIAN) for real, imag, _ in cartesian_pairs(titles)]
    return max(cartesian, polar_pairs(titles), key=len)
