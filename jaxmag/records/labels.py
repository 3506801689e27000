"""What the words in a file's header mean."""

import functools
import re

SECONDS = {
    "s": 1.0, "ms": 1e-3, "µs": 1e-6, "us": 1e-6, "ns": 1e-9, "ps": 1e-12,
    "min": 60.0, "h": 3600.0, "d": 86400.0,
}  # fmt: skip
DIGIT_FORMS = (
    "hhmmss", "hhmmssfff", "hhmm", "mmss",
    "yyyymmddhhmmss", "yymmddhhmmss", "yyyymmddhhmm", "yyyymmddhh", "yyyymmdd",
)  # fmt: skip
HERTZ = {"mHz": 1e-3, "Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}

_POWERS = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "µ": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3}
_PREFIXES = {"femto": "f", "pico": "p", "nano": "n", "micro": "µ", "milli": "m", "kilo": "k"}
# Each way to write a prefix, and its symbol. The first is no prefix at all.
_PREFIX_SPELLINGS = {"": ""} | _PREFIXES | {symbol: symbol for symbol in "fpnµmk"} | {"u": "µ"}
_WORDS = {
    "s": ("sec", "second", "sekunde", "sekunden", "seconde"),
    "min": ("min", "minute"),
    "h": ("hr", "hour"),
    "d": ("day",),
    "V": ("volt",),
    "T": ("tesla",),
    "G": ("gauss",),
    "A": ("amp", "ampere"),
    "Hz": ("hz", "hertz"),
}
_KNOWN = re.compile(r"[fpnµmkMG]?(s|V|T|G|A|W|Hz|rad)|min|h|d|rad/s|dBm?|K|°C|%|a\.?u\.?|counts?")
_BARE = re.compile(r"[fpnµμum]T|[nµμum]V")  # units that head a column alone, and are no names
_WIDE_BRACKETS = str.maketrans("（）［］【】｛｝", "()[][]{}")
_BRACKETED = re.compile(r"(.*?)[\s_]*[(\[{]([^()\[\]{}]*)[)\]}]\s*")
_SUFFIXED = re.compile(r"(.+?)(\s+in\s+|\s*[/,]\s*|[_.\-]|\s+)(rad(?:/|_per_|_)s|[^\s_/,.\-]+)")
_TIME = re.compile(
    r"t|tt|ts|tvec|(x ?axis|x ?value)|(elapsed|rel|relative|abs|absolute|sample|unix|epoch|utc)?"
    r" ?(time|times|timestamps?|time stamps?|zeit|temps|tiempo|tempo|czas|tid|tijd)"
    r"( (elapsed|axis|utc|vector))?|elapsed|seconds?|secs?|millis|micros|(milli|micro)seconds"
)
_COUNTER = re.compile(
    r"|#|n|i|k|no|nr|index|idx|row|id|seq|sequence"
    r"|(sample|point|frame|scan)s?( ?(#|no|number|index))?"
)
_TOPICS = {
    "step": r"d ?t|delta ?[xt]|(x|wf|time)? ?(incr?|increment)"
    r"|(sampl(e|ing)|time) ?(interval|period|step)|interval|tinterval",
    "rate": r"fs|fsample|sr|sfreq|srate|rate|sampl(e|ing) ?(rate|freq|frequency)",
    "start": r"[xt] ?0|(t|x)? ?start|start ?time|x ?(zero|org|origin)|wf start offset",
    "scale": r"y ?(inc|increment|mult|multiplier|scale)|scale ?factor|vertical gain",
    "zero": r"y ?(org|origin|zero)|add offset",
    "reference": r"y ?(ref|reference|off)",
    "unit": r"(y|vertical|signal)? ?units?( (label|string))?",
    "time_unit": r"(x|t|time|horizontal) ?units?( (label|string))?",
}


@functools.lru_cache(maxsize=1024)
def standard(unit: str) -> str:
    """A unit in its usual spelling: 'Volt' is 'V' and 'usec' is 'µs'."""
    unit = unit.translate(_WIDE_BRACKETS).strip().strip("()[]{}").strip()
    unit = unit.replace("μ", "µ")  # the Greek letter becomes the micro sign
    unit = unit.replace("Âµ", "µ")  # and so does its UTF-8, misread as Latin-1
    unit = re.sub(r"rad(_per_|_|/)(s|sec)$", "rad/s", unit)
    unit = re.sub(r"(?i:sa?/s|sps|samples/s)$", "Hz", unit)
    if re.fullmatch("[FPNU]T|[pn]t", unit):  # a tesla, all in one case
        unit = unit[0].lower() + "T"
    return _symbol_of_word(unit) or re.sub(r"^u(?=(s|V|T|G|A|W)$)", "µ", unit)


def _symbol_of_word(unit: str) -> str:
    """'Millivolts' is 'mV'. Text that spells out no unit gives ''."""
    for symbol, words in _WORDS.items():
        for prefix, prefix_symbol in _PREFIX_SPELLINGS.items():
            if not unit.lower().startswith(prefix):
                continue
            if len(prefix) > 1:
                word = unit.lower().removeprefix(prefix)
            else:  # the case of a single letter matters: M is not m
                word = unit.removeprefix(prefix).lower()
            if word.removesuffix("s") in words:
                return prefix_symbol + symbol
    return ""


def standard_time(unit: str) -> str:
    """Of a time, 'S' and 'mS' are no siemens, and 'ms since 2024-03-01' is 'ms'."""
    unit = re.sub(r"(?is)\s+since\s.*", "", unit)
    lower = standard(standard(unit).lower())
    if lower in SECONDS:
        return lower
    return _digit_form(lower) or standard(unit)


def _digit_form(word: str) -> str:
    """'HHMMSS.SS' is 'hhmmss'."""
    form = re.sub(r"\.[sf]+$|[_ ]", "", word.lower())
    return form if form in DIGIT_FORMS else ""


def in_base_unit(unit: str) -> tuple[float, str]:
    """'mV' is (0.001, 'V'), and a gauss is 10⁻⁴ T. An unknown unit is its own base."""
    match = re.fullmatch(r"([fpnµmk]?)(V|T|G|A|W)", standard(unit))
    if not match:
        return 1.0, standard(unit)
    factor = _POWERS[match[1]]
    return (1e-4 * factor, "T") if match[2] == "G" else (factor, match[2])


def is_unit(word: str) -> bool:
    return bool(_KNOWN.fullmatch(standard(word)))


@functools.lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str]:
    """'B_pT', 'B (pT)', 'B / pT' and 'B in pT' are all ('B', 'pT')."""
    name = re.sub(r" - Plot \d+$", "", name.translate(_WIDE_BRACKETS).strip())  # as LabVIEW adds
    return (
        _split_lone_unit(name)
        or _split_bracketed(name)
        or _split_suffixed(name)
        or _split_time_word(name)
        or (name, "")
    )


def _split_lone_unit(name: str) -> tuple[str, str] | None:
    """A heading that is little but a unit: 'in ms', 'MJD', 'nT' or 'UTC hhmmss'."""
    match = re.fullmatch(r"(?i)in (\S+)", name)
    if match:
        unit = standard_time(match[1])
        if is_unit(unit):
            return ("time" if unit in SECONDS else ""), unit
    if is_julian(name):
        return "time", "d"
    if _BARE.fullmatch(name):
        return name, standard(name)
    form = _digit_form(re.sub(r"(?i)^\W*((gps|utc)?[_ ]?(time|utc)[_ ]*)?", "", name))
    return ("time", form) if "hh" in form else None


def _split_bracketed(name: str) -> tuple[str, str] | None:
    """'B (pT)'. A remark in brackets, as in 'B (filtered)', stays part of the name."""
    match = _BRACKETED.fullmatch(name)
    if not match:
        return None
    quantity, unit = match.groups()
    if is_time(quantity):
        return quantity, standard_time(unit)
    is_short_or_ratio = re.fullmatch(r"\D{1,3}|.*/.*", unit)
    if is_unit(unit) or is_short_or_ratio:
        return quantity, standard(unit)
    return name, ""


def _split_suffixed(name: str) -> tuple[str, str] | None:
    """'B_pT', 'B / pT' or 'B in pT'."""
    match = _SUFFIXED.fullmatch(name)
    if not match:
        return None
    quantity, joint, unit = match.groups()
    if not is_unit(unit):
        return None
    # A single letter more often names a channel, as in 'Channel A' and 'coil_d'.
    is_volt_or_tesla = unit in "VT" and joint != " "
    may_name_channel = len(unit) == 1 and not is_volt_or_tesla
    if not may_name_channel or is_time(quantity) or joint.strip() in ("/", "in"):
        return quantity, standard(unit)
    return None


def _split_time_word(name: str) -> tuple[str, str] | None:
    """'TimeMS', 'seconds' or 'millis'."""
    match = re.fullmatch(r"(?i:(time|timestamp)[_ ]?(ms|us|ns|(?<=[_ ])s))", name)
    if match:
        return match[1], standard(match[2].lower())
    word = name + "econds" if name.lower() in ("millis", "micros") else name
    unit = standard(word)
    return (name, unit) if unit in SECONDS and len(name) > 1 else None


def stem(name: str) -> str:
    return split_unit(name)[0]


def _plain(name: str) -> str:
    """The last part of a path, in lower case and with blanks for its punctuation."""
    return re.sub(r"[\s_\-.:]+", " ", name.rpartition("/")[2]).strip().casefold()


def is_time(name: str) -> bool:
    return name.strip() != "T" and bool(_TIME.fullmatch(_plain(name)))  # T is a temperature


def is_julian(name: str) -> bool:
    return bool(re.fullmatch(r"m?jd|(modified )?julian (date|day)", _plain(name)))


def is_counter(name: str) -> bool:
    return bool(_COUNTER.fullmatch(_plain(name)))


@functools.lru_cache(maxsize=1024)
def topic(key: str) -> str | None:
    """What a note with this key is about, if it matters."""
    bracketed = _BRACKETED.fullmatch(key)
    bare = bracketed[1] if bracketed else key
    spellings = (_plain(bare), _plain(stem(bare)))
    for name, pattern in _TOPICS.items():
        if any(re.fullmatch(pattern, spelling) for spelling in spellings):
            return name
    return None
