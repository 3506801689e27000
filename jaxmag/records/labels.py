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

_PREFIXES = {"femto": "f", "pico": "p", "nano": "n", "micro": "µ", "milli": "m", "kilo": "k"}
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
    unit = (
        unit.translate(_WIDE_BRACKETS)
        .strip()
        .strip("()[]{}")
        .strip()
        .replace("μ", "µ")
        .replace("Âµ", "µ")
    )
    unit = re.sub(r"rad(_per_|_|/)(s|sec)$", "rad/s", unit)
    unit = re.sub(r"(?i:sa?/s|sps|samples/s)$", "Hz", unit)
    unit = unit[0].lower() + "T" if re.fullmatch("[FPNU]T|[pn]t", unit) else unit
    prefixes = {"": ""} | _PREFIXES | {p: p for p in "fpnµmk"} | {"u": "µ"}
    for symbol, words in _WORDS.items():
        for prefix, short in prefixes.items():
            spelt = (
                unit.lower().removeprefix(prefix)
                if len(prefix) > 1
                else unit.removeprefix(prefix).lower()
            )
            if unit.lower().startswith(prefix) and spelt.removesuffix("s") in words:
                return short + symbol
    return re.sub(r"^u(?=(s|V|T|G|A|W)$)", "µ", unit)


def standard_time(unit: str) -> str:
    """Of a time, 'S' and 'mS' are no siemens, and 'ms since 2024-03-01' is 'ms'."""
    unit = re.sub(r"(?is)\s+since\s.*", "", unit)
    lower = standard(standard(unit).lower())
    return lower if lower in SECONDS else _digit_form(lower) or standard(unit)


def _digit_form(word: str) -> str:
    """'HHMMSS.SS' is 'hhmmss'."""
    form = re.sub(r"\.[sf]+$|[_ ]", "", word.lower())
    return form if form in DIGIT_FORMS else ""


def is_unit(word: str) -> bool:
    return bool(_KNOWN.fullmatch(standard(word)))


def split_unit(name: str) -> tuple[str, str]:
    """'B_pT', 'B (pT)', 'B / pT' and 'B in pT' are all ('B', 'pT')."""
    name = re.sub(r" - Plot \d+$", "", name.translate(_WIDE_BRACKETS).strip())  # as LabVIEW adds
    if (match := re.fullmatch(r"(?i)in (\S+)", name)) and is_unit(unit := standard_time(match[1])):
        return "time" if unit in SECONDS else "", unit
    if is_julian(name):
        return "time", "d"
    if _BARE.fullmatch(name):
        return name, standard(name)
    form = _digit_form(re.sub(r"(?i)^\W*((gps|utc)?[_ ]?(time|utc)[_ ]*)?", "", name))
    if "hh" in form:
        return "time", form
    if match := _BRACKETED.fullmatch(name):
        plausible = (
            is_unit(match[2]) or is_time(match[1]) or re.fullmatch(r"\D{1,3}|.*/.*", match[2])
        )
        unit = standard_time(match[2]) if is_time(match[1]) else standard(match[2])
        return (match[1], unit) if plausible else (name, "")
    if (match := _SUFFIXED.fullmatch(name)) and is_unit(match[3]):
        # A single letter more often names a channel, as in 'Channel A' and 'coil_d'.
        letter = len(match[3]) == 1 and not (match[3] in "VT" and match[2] != " ")
        if not letter or is_time(match[1]) or match[2].strip() in ("/", "in"):
            return match[1], standard(match[3])
    if match := re.fullmatch(r"(?i:(time|timestamp)[_ ]?(ms|us|ns|(?<=[_ ])s))", name):
        return match[1], standard(match[2].lower())
    spoken = standard(name + "econds" if name.lower() in ("millis", "micros") else name)
    return name, spoken if spoken in SECONDS and len(name) > 1 else ""


def stem(name: str) -> str:
    return split_unit(name)[0]


def _plain(name: str) -> str:
    return re.sub(r"[\s_\-.:]+", " ", name.rpartition("/")[2]).strip().casefold()


def is_time(name: str) -> bool:
    return name.strip() != "T" and bool(_TIME.fullmatch(_plain(name)))  # T is a temperature


def is_julian(name: str) -> bool:
    return bool(re.fullmatch(r"m?jd|(modified )?julian (date|day)", _plain(name)))


def is_counter(name: str) -> bool:
    return bool(_COUNTER.fullmatch(_plain(name)))


def topic(key: str) -> str | None:
    """What a note with this key is about, if it matters."""
    bare = match[1] if (match := _BRACKETED.fullmatch(key)) else key
    spellings = (_plain(bare), _plain(stem(bare)))
    return next(
        (t for t, keys in _TOPICS.items() if any(re.fullmatch(keys, s) for s in spellings)), None
    )
