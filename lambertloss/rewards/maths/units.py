"""What may follow a number without changing it. Text that is not known to be a unit is not dropped."""

import re

from lambertloss.rewards.maths.notation import UPRIGHT

_METRIC = {"m": "meter metre", "s": "sec second", "g": "gram", "L": "l liter litre"}
_PREFIXES = {"k": "kilo", "c": "centi", "m": "milli", "n": "nano"}
_NAMES = {
    **_METRIC,
    **{
        prefix + unit: " ".join((word if len(name) > 1 else prefix) + name for name in names.split())
        for prefix, word in _PREFIXES.items()
        for unit, names in _METRIC.items()
    },
    **{"in": "inch inches", "ft": "foot feet", "yd": "yard", "mi": "mile", "lb": "pound", "oz": "ounce"},
    **{"h": "hr hour", "min": "minute", "day": "", "week": "", "month": "", "yr": "year", "gal": "gallon"},
    **{"N": "newton", "J": "joule", "W": "watt", "V": "volt", "A": "amp ampere", "K": "kelvin", "Hz": "hertz"},
    **{"Pa": "pascal", "ohm": "", "rad": "radian", "deg": "degree", "mol": "mole", "erg": "", "angstrom": ""},
    **{"C": "celsius", "F": "fahrenheit", "dollar": "usd", "cent": "", "unit": "", "time": "", "am": "AM", "pm": "PM"},
    **dict.fromkeys(("eV", "keV", "MeV", "kJ", "kW", "kWh", "kPa", "kHz", "MHz", "GHz", "atm", "AU", "pc", "dB"), ""),
}
_UNITS = {name: unit for unit, names in _NAMES.items() for name in (unit, *names.split())}
# Outside \text, other short runs of letters are variables: 2 mg and 3t.
_UNSPACED = ("cm", "km", "kg", "ft")
_SPACED = re.compile(r"[a-zA-Z]{3,}|mm|in|mi|yd|lb|oz|hr|sq|mL|Hz|eV|Pa|kJ|kW|[apAP][mM]")
_POWERS = {"square": 2, "sq": 2, "cubic": 3}
MAGNITUDES = {"dozen": 12, "hundred": 100, "thousand": 10**3, "million": 10**6, "billion": 10**9, "trillion": 10**12}
# Anything can be counted, so a plural passes as a unit, unless it is one of these or follows one.
_NO_NOUN = re.compile(
    r"\w*(?:illion|teen|ty)s?|\w+(?:ths|ss)(?<!months)(?<!paths)|(?:dozen|hundred|thousand|lakh|crore|ten|two|three"
    r"|four|five|six|seven|eight|nine|third|quarter|halve|half|pi|square|cube|root|factorial|percent|radical|double)(?:e?s)?"
    r"|\w+ed|\w+ly|is|was|as|has|does|yes|plus|minus|versus|perhaps|thus|this|its|always|sometimes|upwards|others"
    r"|onwards|or|and|not|no|to|of|the|a|an|at|if|but|over|under|than|maybe|about|negative|times"
)
_PLURAL = re.compile(r"[a-z]{2,}s|people|children|men|women|fish|sheep|mice|teeth")
_LETTERS = rf"{UPRIGHT}?[a-zA-Z]+(?:\s*\^\s*(?:-?\d|\{{\s*-?\d\s*\}}))?"
_TAIL = re.compile(rf"\s*{_LETTERS}(?:(?: |\s*(?:/|\\cdot)\s*){_LETTERS}){{0,5}}\s*")


def _known(word: str) -> str | None:
    lower = word.lower() if len(word) > 2 else word
    return _UNITS.get(word) or _UNITS.get(lower) or (_UNITS.get(lower.removesuffix("s")) if len(word) > 2 else None)


def _unit(tail: str) -> str | None:
    """One spelling of a product of units, or None if this is not one."""
    words = re.findall(r"([a-zA-Z]+|/)(?:\s*\^[\s{]*(-?\d))?", re.sub(r"\\cdot", " ", tail).replace("mph", "mi/h"))
    powers: list[tuple[str, int]] = []
    sign = factor = 1
    for word, power in words:
        if word in ("/", "per"):
            sign = -1
        elif word in _POWERS:
            factor = _POWERS[word]
        elif word == "squared" and powers:
            powers[-1] = powers[-1][0], 2 * powers[-1][1]
        elif unit := _known(word):
            powers.append((unit, sign * factor * int(power or 1)))
            factor = 1
        else:
            break
    else:
        whole = powers and words[-1][0] not in ("/", "per", *_POWERS)
        return " ".join(unit + f"^{power}" * (power != 1) for unit, power in powers) if whole else None
    names = [word.lower() for word, _ in words]
    plain = len(names) <= 2 and all(len(name) > 2 and not _NO_NOUN.fullmatch(name) for name in names)
    return names[-1] if plain and _PLURAL.fullmatch(names[-1]) and not any(power for _, power in words) else None


def split_unit(text: str) -> tuple[str, str | None]:
    """The value, and its unit if it has one. A magnitude such as "million" goes into the value."""
    text = re.sub(rf"{UPRIGHT}?\b([ap])\. ?m\b\.?", r"\1m", text, flags=re.IGNORECASE)
    text = re.sub(rf"\s*{UPRIGHT}?\bper ?cent$", r"\\%", text)
    text = re.sub(rf"(?<=\d)(?:\^\{{)? {UPRIGHT}(?:st|nd|rd|th)(?: \}})?$", "", text)
    if (aside := re.fullmatch(r"(.*\d) \(([a-z ]{3,})\)", text)) and _unit(aside.group(2)):
        text = " ".join(aside.groups())
    text, unit = re.sub(r"(?<=[\d}]) \\Omega$", " ohm", text), None
    if money := re.fullmatch(r"(-?)\s*\\\$\s*(.+)", text):
        text, unit = money.group(1) + money.group(2), "dollar"
    if large := re.fullmatch(rf"(-?[\d.]+)\s*{UPRIGHT}?({'|'.join(MAGNITUDES)})\b(.*)", text):
        text = f"({large.group(1)} \\cdot {MAGNITUDES[large.group(2)]}){large.group(3)}"
    if not re.search(r"\\(?:sin|cos|tan|cot|sec|csc)", text):
        text = re.sub(rf"\^\\circ(?=\s*(?:{UPRIGHT}?[CF])?$)", " deg", text)
    for start in re.finditer(r"(?<=[\d})\]])|(?<=\\pi)(?![a-zA-Z])", text):
        tail = text[start.end() :]
        if not _TAIL.fullmatch(tail) or not (found := _unit(tail)):
            continue
        first = re.findall("[a-zA-Z]+", tail)[0]
        spaced_word = (tail.startswith(" ") or ":" in text) and _SPACED.fullmatch(first)
        if UPRIGHT in tail or spaced_word or first in _UNSPACED or re.fullmatch(r" k?m/[sh](\^.*)?", tail):
            if unit in (None, found):
                return text[: start.end()], found
            break
    return text, unit


def compatible(a: str | None, b: str | None) -> bool:
    """A unit may be left out, and a temperature's scale too."""
    if a is None or b is None or a == b:
        return True
    shorter, longer = sorted((a, b), key=len)
    return longer in ("deg C", "deg F") and shorter in longer.split()
