def odd_digits(completion, answer):
    return sum(character in "13579" for character in completion) / 4


def broken(completion, answer):
    return 1 / 0


def not_a_number(completion, answer):
    return float("nan")


def huge(completion, answer):
    return 1e30 * len(completion)


def constant(completion, answer):
    return 0.5


def exits(completion, answer):
    raise SystemExit(0)


def on_the_main_thread(completion, answer):
    """It needs signals."""
    from math_verify import parse

    return len(parse(f"${answer}$")) + odd_digits(completion, answer)


def long_and_odd(completion, answer):
    """Pass or fail, and so many groups tie."""
    return float(odd_digits(completion, answer) >= 0.75)


def far_off(completion, answer):
    return 1e9 + 4 * odd_digits(completion, answer)


def near(completion, answer):
    return far_off(completion, answer) - 1e9
