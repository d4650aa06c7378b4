"""A game of two turns for a model with no chat template: choose the right box, and name what is in it."""

import re


def first_word(text: str) -> str:
    return "".join(re.findall(r"[a-z]+", text.lower())[:1])


class Boxes:
    def reset(self, box: str, thing: str) -> str:
        self.box, self.thing = box, thing
        self.has_opened = self.is_right_box = self.is_right_thing = False
        return f"Hint: the {box} box. I choose the"

    def step(self, text: str) -> str | None:
        if self.has_opened:
            self.is_right_thing = self.is_right_box and first_word(text) == self.thing
            return None
        self.has_opened, self.is_right_box = True, first_word(text) == self.box
        inside = f"a {self.thing}" if self.is_right_box else "nothing"
        return f" Inside is {inside}. I pick up the"

    def get_reward(self) -> float:
        return 0.25 * self.is_right_box + 0.75 * self.is_right_thing
