"""Tools and environments, as users write them."""

import asyncio
import signal
import sqlite3
import threading

RELEASED = threading.Event()


def divide(a: int, b: int) -> float:
    """Divides.

    Args:
        a: Above.
        b: Below.
    """
    return a / b


async def echo(text: str, times: int = 1) -> str:
    """Repeats.

    Args:
        text: Any.
        times: How often.
    """
    await asyncio.sleep(0)
    return text * times


def hang() -> str:
    """Waits for the test."""
    return str(RELEASED.wait(30))


async def sleep() -> str:
    """Takes a minute."""
    await asyncio.sleep(60)


def leave() -> str:
    """Exits."""
    raise SystemExit(3)


def alarmed() -> str:
    """Sets a handler, as tools with a time limit of their own do."""
    signal.signal(signal.SIGALRM, signal.getsignal(signal.SIGALRM))
    return "set"


def untyped(a):
    return a


class Counter:
    """In TRL's form."""

    def __init__(self):
        self.base = sqlite3.connect(":memory:")

    def reset(self, goal, **row):
        self.count, self.goal = 0, goal
        return f"Count to {goal}."

    def step(self, by: int) -> int:
        """Counts on.

        Args:
            by: How far.
        """
        (self.count,) = self.base.execute("select ? + ?", (self.count, by)).fetchone()
        return self.count

    async def get_reward(self):
        return float(self.count == self.goal)

    def _secret(self):
        raise AssertionError


class Digits:
    """For the tiny task's model. It answers each turn with its length, and pays for odd digits."""

    def reset(self, **row):
        self.said = []

    def step(self, text):
        self.said.append(text)
        return None if len(self.said) == 3 else f" {len(text.split())} ="

    def get_reward(self):
        return sum(character in "13579" for character in "".join(self.said)) / 4


class OwnProblems(Digits):
    """Each reset asks another question."""

    resets = iter(range(10**6))

    def reset(self, **row):
        self.said = []
        return " ".join(f"{next(self.resets)}=")


class Broken(Digits):
    def reset(self, **row):
        raise OSError("no sandbox")


def counted(completions, environments, prompts, **kwargs):
    return [own.count + len(messages) / 100 for own, messages in zip(environments, completions, strict=True)]


def roles(completion, conversation, environment):
    return float([message["role"] for message in conversation] == ["user", "assistant", "tool", "assistant"])
