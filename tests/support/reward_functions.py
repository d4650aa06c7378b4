def odd_digits(completion, answer):
    return sum(character in "13579" for character in completion) / 4


def broken(completion, answer):
    return 1 / 0


def not_a_number(completion, answer):
    return float("nan")


def huge(completion, answer):
    return 1e30 * len(completion)
