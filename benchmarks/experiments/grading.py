"""How often the grader pays for wrong answers, and for right ones spelled otherwise, beside plain math-verify.

python -m benchmarks.experiments.grading FILE...
"""

import contextlib
import random
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator

from lambertloss.problems.loading import Problem, read_source
from lambertloss.rewards.grader import Grader

Pair = tuple[str, str, str]  # the kind of change, the gold answer, and the changed one
INTEGER, DECIMAL, FRACTION = r"-?[1-9]\d*", r"-?\d+\.\d+", r"\\[dt]?frac\{(\d+)\}\{(\d+)\}"


def mutations(gold: str, chance: random.Random) -> Iterator[tuple[str, str]]:
    """Each is wrong by construction; no grader is asked."""
    if digits := list(re.finditer(r"\d", gold)):
        at = chance.choice(digits).start()
        other = chance.choice([digit for digit in "23456789" if digit != gold[at]])
        if not re.match(r"0(\.0*)?e", gold):
            yield "a digit", gold[:at] + other + gold[at + 1 :]
    if re.match(r"-?(\d|\\frac|\\sqrt)", gold) and re.search("[1-9]", gold) and not re.search(r", ?-|=0|^0\^", gold):
        yield "a sign", gold[1:] if gold.startswith("-") else "-" + gold
    if factor := re.fullmatch(r"(.*[\d}]) ?(?:[a-zA-Z]|\\pi|\\tau|\\sqrt\{[2-9]\})", gold):
        yield "a dropped factor", factor.group(1)
    if re.fullmatch(f"{INTEGER}|{FRACTION}", gold):
        yield "an added factor", gold + chance.choice(["t", " m", "h", "c", r"\pi", r"\mathrm{i}", r"\text{ million}"])
    if "text" not in gold and (letters := list(re.finditer(r"(?<![\\a-zA-Z\d.])[a-zA-Z](?![a-zA-Z.])", gold))):
        at = chance.choice(letters).start()
        yield "a swapped case", gold[:at] + gold[at].swapcase() + gold[at + 1 :]
    for pattern in (
        r"(\()([^(),]+)(, ?)([^(),]+)(.*\))",
        r"()(\d+)( ?: ?)(\d+)(.*)",
        r"(\\frac\{)(\d+)(\}\{)(\d+)(\})",
    ):
        if (parts := re.fullmatch(pattern, gold)) and parts.group(2) != parts.group(4):
            yield "a swapped order", "".join(parts.group(1, 4, 3, 2, 5))
    extra = chance.randrange(10**6, 10**7)
    yield 'an added "or"', chance.choice([rf"{gold} \text{{ or {extra}}}", rf"{extra} \text{{ or }} {gold}"])


def respellings(gold: str, chance: random.Random) -> Iterator[tuple[str, str]]:
    bare = gold.strip("$ ")
    yield (
        "markup",
        chance.choice([f"{bare}.", f"**{bare}**", rf"\displaystyle {bare}", rf"\mathbf{{{bare}}}", rf"{bare}\,"]),
    )
    signs = {r"\pi": "\u03c0", r"^\circ": "\u00b0", r"\infty": "\u221e", "-": "\u2013", r"\times": "\u00d7"}
    unicode = re.sub(r"\\sqrt\{(\d+)\}", "\u221a\\1 ", re.sub(r"\^(2(?!\d)|\{2\})", "\u00b2", gold))
    for old, new in signs.items():
        unicode = unicode.replace(old, new)
    if unicode != gold:
        yield "Unicode", unicode
    if re.fullmatch(INTEGER, gold):
        grouped = f"{int(gold):,}".replace(",", chance.choice([",", "{,}", r"\ ", r",\!"]))
        yield "a number", chance.choice([grouped, f"{gold}.0", rf"\frac{{{2 * int(gold)}}}{{2}}", f"2({gold})/2"])
    if re.fullmatch(f"{INTEGER}|{DECIMAL}|{FRACTION}", gold):
        dressed = [f"x = {gold}", rf"{gold} \text{{ cm}}", rf"\textbf{{(B) }} {gold}", rf"{gold}\,\Omega", rf"\${gold}"]
        yield "a label or unit", chance.choice(dressed)
    if fraction := re.fullmatch(FRACTION, gold):
        top, bottom = map(int, fraction.groups())
        mixed = [f"{top // bottom} {top % bottom}/{bottom}"] * (top > bottom and top % bottom > 0)
        yield "a fraction", chance.choice([f"{top}/{bottom}", rf"\dfrac{{{3 * top}}}{{{3 * bottom}}}", *mixed])
    if power := re.fullmatch(r"(-?[\d.]+)e([-+]?\d+)", gold):
        yield "a power of ten", rf"{power.group(1)} \times 10^{{{int(power.group(2))}}}"
    terms = re.fullmatch(r"([\w\\{} ]+?) ?\+ ?([\w\\{} ]+)", gold)
    if terms and all(term.count("{") == term.count("}") for term in terms.groups()):
        yield "another order", f"{terms.group(2)} + {terms.group(1)}"


def changed(golds: list[str], change: Callable[[str, random.Random], Iterator[tuple[str, str]]]) -> list[Pair]:
    return [(kind, gold, answer) for gold in golds for kind, answer in change(gold, random.Random(gold))]


def distinct_golds(files: list[str]) -> list[str]:
    return sorted({gold for file in files for problem in read_source(file) for gold in problem.answers})


def paid_by_us(pairs: list[Pair], grader: Grader) -> list[bool]:
    completions = [rf"\boxed{{{answer}}}" for _, _, answer in pairs]
    return [grade.reward == 1 for grade in grader(completions, [Problem("", "", (gold,)) for _, gold, _ in pairs])]


def paid_by_math_verify(pairs: list[Pair]) -> list[bool]:
    from math_verify import parse, verify

    return [verify(parse(rf"$\boxed{{{gold}}}$"), parse(rf"$\boxed{{{answer}}}$")) for _, gold, answer in pairs]


def main(files: list[str]) -> None:
    golds = distinct_golds(files)
    print(f"{len(golds):,} distinct gold answers\n\n| answers | count | we pay | math-verify pays |\n|---|---|---|---|")
    with contextlib.closing(Grader()) as grader:
        for title, change in (("**all wrong**", mutations), ("**all right**", respellings)):
            pairs = changed(golds, change)
            verdicts = paid_by_us(pairs, grader), paid_by_math_verify(pairs)
            for kind, count in (*Counter(pair[0] for pair in pairs).items(), (title, len(pairs))):
                paid = (
                    sum(v for v, pair in zip(some, pairs, strict=True) if kind in (pair[0], title)) for some in verdicts
                )
                print(f"| {kind} | {count:,} | {' | '.join(f'{number / count:.2%}' for number in paid)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
