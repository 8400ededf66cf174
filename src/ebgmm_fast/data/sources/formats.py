"""Tell a file's format from its name, and say how to load those that are not read here."""

from pathlib import Path
from typing import Literal, TypeAlias

from ...support.errors import InputError, listing

Format: TypeAlias = Literal["parquet", "text", "arrow", "stata"]

TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".tab", ".dat", ".psv")
_PACKED_ENDINGS = (".gz", ".bz2", ".xz", ".zst", ".zip")
_FORMATS: dict[str, Format] = {
    **dict.fromkeys([".parquet", ".pq", ".parq"], "parquet"),
    **dict.fromkeys(TEXT_ENDINGS, "text"),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], "arrow"),
    ".dta": "stata",
}
_OTHER_FORMATS = [
    ("an Excel workbook", "pandas.read_excel({})", (".xlsx", ".xls", ".xlsm", ".xlsb", ".ods")),
    ("a SAS file", "pandas.read_sas({})", (".sas7bdat", ".xpt")),
    ("an SPSS file", "pandas.read_spss({})", (".sav", ".zsav")),
    ("an SPSS file", "pyreadstat.read_por({})[0]", (".por",)),
    ("an R file", "pyreadr.read_r({})[None]", (".rds",)),
    ("an R file", "pyreadr.read_r({})[name_of_the_data_frame]", (".rdata", ".rda")),
    ("JSON", "pandas.read_json({})", (".json",)),
    ("JSON", "pandas.read_json({}, lines=True)", (".jsonl", ".ndjson")),
    ("an ORC file", "pandas.read_orc({})", (".orc",)),
]
_LOADERS = {ending: (kind, line) for kind, line, endings in _OTHER_FORMATS for ending in endings}


def format_of(path: Path) -> Format:
    """Tell a file's format from its ending or, for Parquet without one, from its first bytes.

    A file that is not read here raises InputError, which says what to do instead.
    """
    ending, is_packed = _ending(path)
    if ending in _LOADERS:
        raise not_read(path, ending)
    if found := known_format(path):
        return found
    if is_packed and ending in _FORMATS:
        raise InputError(f"Only text is read from an archive. Unpack {str(path)!r} first.")
    if not ending and _starts_with(path, b"PAR1"):  # Hive and Trino give their files no ending
        return "parquet"
    raise InputError(
        f"The format of {str(path)!r} cannot be told from its name. The endings read are "
        f"{listing(list(_FORMATS), most=len(_FORMATS))}, and text may be packed as "
        f"{listing(_PACKED_ENDINGS)}."
    )


def known_format(path: Path) -> Format | None:
    """The format that a file's name alone shows, or None if it is not one that is read."""
    ending, is_packed = _ending(path)
    found = _FORMATS.get(ending)
    if path.suffix.lower() == ".zip":
        return "text" if found in (None, "text") else None
    return found if found == "text" or not is_packed else None


def without_endings(path: Path) -> Path:
    """A path less the endings that give its format and its packing."""
    _, is_packed = _ending(path)
    return (path.with_suffix("") if is_packed else path).with_suffix("")


def not_read(path: Path, ending: str) -> InputError:
    """Build the error for another program's format, with the line of Python that loads it."""
    kind, line = _LOADERS[ending]
    return InputError(
        f"{str(path)!r} is {kind}, which is not read here. Load it into a frame, and pass that: "
        f"data = {line.format(repr(str(path)))}"
    )


def _ending(path: Path) -> tuple[str, bool]:
    """A file's ending beneath any such as .gz, and whether it has one of those."""
    is_packed = path.suffix.lower() in _PACKED_ENDINGS
    return (Path(path.stem) if is_packed else path).suffix.lower(), is_packed


def _starts_with(path: Path, start: bytes) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(start)) == start
    except OSError:
        return False
