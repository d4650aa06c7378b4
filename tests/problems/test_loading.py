import json
import logging

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from transformers import AutoTokenizer

from lambertloss.cli import main
from lambertloss.errors import UserError
from lambertloss.problems.loading import Problem, read_source
from lambertloss.problems.prompts import completion_text, make_prompts, render
from lambertloss.problems.rows import MAX_ROW_CHARACTERS
from lambertloss.trainer.config import Recipe

EXPECTED = [("Café, or {tea}?", "007"), ("Two\nlines", "1/2"), ("Sodium", "NA")]
CSV = 'problem,answer\n"Café, or {tea}?",007\n"Two\nlines",1/2\nSodium,NA\n'
ROWS = [{"problem": problem, "answer": answer} for problem, answer in EXPECTED]
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def read(tmp_path, name, content, **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return [(problem.text, problem.answer) for problem in read_source(str(tmp_path / name), **options)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", CSV),
        (
            "a.CSV",
            'My problems;\n\n Question ; Final Answer ;\nCafé, or {tea}?;007;\n;;\n"Two\nlines"; 1/2;\nSodium;NA;\n\n',
        ),
        ("a.tsv", 'PROBLEM\tANSWER\nCafé, or {tea}?\t007\n"Two\nlines"\t1/2\nSodium\tNA'),
        ("a.jsonl", "\n" + JSONL + " \n"),
        ("a.json", JSONL),
        ("a.json", json.dumps({"version": 1, "data": ROWS}, indent=2, ensure_ascii=False)),
    ],
    ids=range(6),
)
def test_files_as_people_save_them(tmp_path, name, text, encoding, newline):
    assert read(tmp_path, name, text.replace("\n", newline).encode(encoding)) == EXPECTED


def test_parquet_and_a_datasets_folder(tmp_path):
    pq.write_table(pa.Table.from_pylist(ROWS), tmp_path / "test.parquet")
    for source in (tmp_path / "test.parquet", tmp_path, f"{tmp_path}:test"):
        assert [(problem.text, problem.answer) for problem in read_source(str(source))] == EXPECTED
    with pytest.raises(UserError, match="has the splits test"):
        read_source(f"{tmp_path}:train")


@pytest.mark.parametrize(
    ("fields", "answer"),
    [
        ('"answer": 27.0', "27"),
        ('"answer": 0', "0"),
        ('"answer": 1.50e-7', "1.50e-7"),
        ('"answer": 12345678901234567890123', "12345678901234567890123"),
        ('"answer": ["1/2", 0.5]', ["1/2", "0.5"]),
        ('"answer": "So 2 + 3.\\n#### 1,234"', "1234"),
        (r'"solution": "\\boxed{1} no, \\boxed{\\frac{1}{2}} cm"', r"\frac{1}{2}"),
        ('"reward_model": {"style": "rule", "ground_truth": "4"}', "4"),
    ],
)
def test_kinds_of_answer(tmp_path, fields, answer):
    assert read(tmp_path, "a.jsonl", f'{{"question": "q", {fields}}}') == [("q", answer)]


def test_messages_and_named_columns(tmp_path):
    chat = [{"role": role, "content": role[0]} for role in ("system", "user", "assistant")]
    (tmp_path / "a.json").write_text(json.dumps([{"Chat": chat, "info": {"Gold": 3}, "answer": "no"}]))
    (problem,) = read_source(str(tmp_path / "a.json"), problem_column="chat", answer_column="info.gold")
    assert (problem.text, problem.answer, problem.earlier) == ("u", "3", (chat[0],))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", JSONL + '{"problem": "\\q"}', r"a.jsonl:4: not valid JSON.*backslash"),
        ("a.json", '[\n{"problem": "a",\n"answer": }]', "a.json:3: not valid JSON"),
        ("a.jsonl", '{"problem": "a", "answer": 1, "answer": 2}', "a.jsonl:1: the key 'answer' has two values"),
        ("a.jsonl", '{"text": "a", "result": 1}', "the columns are text, result"),
        ("a.jsonl", '{"problem": ' + "[" * 100_000, "a.jsonl:1: .*nested more than"),
        ("a.jsonl", '{"problem": ' + "[" * 40 + "]" * 40 + "}", "a.jsonl:1: .*nested more than"),
        ("a.jsonl", "x" * (MAX_ROW_CHARACTERS + 1), "a.jsonl:1: .*over the limit"),
        ("a.csv", CSV + "x" * (MAX_ROW_CHARACTERS + 1), "a.csv:6: .*over the limit"),
        ("a.csv", CSV + "What, then?,4\n", "a.csv:6: 3 cells under 2 headers"),
        ("a.csv", CSV + '"open,4\nmore,5\n', "a.csv:6: a quoted cell is broken"),
        ("a.csv", "problem;answer\nhalf;0,5\n", "a.csv:2: the answer 0,5 is ambiguous"),
        ("a.csv", "problem,answer,Answer\na,1,2\n", "two columns are named 'answer'"),
        ("a.csv", "problem,answer\nПять,1\n".encode("cp1251"), "a.csv:2: .*--encoding"),
        ("a.csv", "a,1\nb,2\n", "no header"),
        ("a.jsonl", "", "no rows"),
        ("a.parquet", CSV, "not a readable Parquet file"),
        ("a.xlsx", CSV, "unknown kind of file"),
        ("a.jsonl", JSONL + r'{"problem": "a", "answer": "\frac{1}{2}"}', r"a.jsonl:4: in JSON, \\frac.*twice"),
        ("a.json", '[\n{"answer": 1,\n"problem": "2 \\times 3"}]', r"a.json:3: in JSON, \\times"),
        ("a.jsonl", r'{"problem": "If $x \ne 2$", "answer": 1}', r"a.jsonl:1: in JSON, \\ne"),
        (
            "a.jsonl",
            '{"problem": "a", "choices": ["x", "y"], "answer": 1}',
            "a.jsonl:1: .*position in the column 'choices'",
        ),
        ("a.csv", "prompt,reward_model\na,{'ground_truth': exit()}", "a.csv:2: the cell that starts"),
    ],
    ids=range(22),
)
def test_a_broken_file_gets_its_line_and_cause(tmp_path, name, content, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, name, content)


QUESTION, CHOICES = {"question": "Which?", "answer": "B"}, "Which?\n\n(A) 7\n(B) 12\n(C) 9"


@pytest.mark.parametrize(
    ("row", "text"),
    [
        ({"Body": "Ann has 3.", "Question": "How many?", "Answer": 3}, "Ann has 3. How many?"),
        ({"body": "Ann has 3.", "question": "Ann has 3. How many?", "answer": 3}, "Ann has 3. How many?"),
        (QUESTION | {"context": "A tale."}, "A tale.\n\nWhich?"),
        (QUESTION | {"choices": ["7", 12, "9"]}, CHOICES),
        (QUESTION | {"Options": {"text": ["7", "12", "9"], "label": ["A", "B", "C"]}}, CHOICES),
        (QUESTION | {"A": "7", "B": "12", "C": "9"}, CHOICES),
        (QUESTION | {"a": "7", "b": "12", "c": "9"}, CHOICES),
        (QUESTION | {"a": "7", "b": "12", "c": "9", "answer": "12"}, "Which?"),
        (QUESTION | {"option_a": "7", "option_b": "12", "option_c": "9"}, CHOICES),
        (QUESTION | {"options": ["A)7", "B)12"]}, "Which?\n\nA)7\nB)12"),
        (QUESTION | {"options": "a ) 7 , b ) 12"}, "Which?\n\na ) 7 , b ) 12"),
        (QUESTION | {"question": CHOICES, "choices": ["7", "12", "9"]}, CHOICES),
    ],
)
def test_a_body_and_choices_join_the_problem_in_every_format(tmp_path, row, text):
    pq.write_table(pa.Table.from_pylist([json.loads(json.dumps(row), parse_int=str)]), tmp_path / "a.parquet")
    printed = pq.read_table(tmp_path / "a.parquet").to_pandas().to_csv()  # NumPy arrays, with no commas
    assert {read(tmp_path, *file)[0][0] for file in (("a.jsonl", json.dumps(row)), ("a.csv", printed))} == {text}
    assert read_source(str(tmp_path / "a.parquet"))[0].text == text


def test_verls_layout_saved_by_pandas(tmp_path):
    chat = [{"role": "system", "content": "It's 5} {"}, {"role": "user", "content": 'Is "x" \\frac{1}{2}?\n1 2'}]
    rows = [{"prompt": chat, "reward_model": {"ground_truth": ["15625", "1/2"], "style": "rule"}}]
    pa.Table.from_pylist(rows).to_pandas().to_csv(tmp_path / "a.csv")
    for column in (None, "reward_model.ground_truth"):
        (problem,) = read_source(str(tmp_path / "a.csv"), answer_column=column)
        assert (problem.text, problem.answer, problem.earlier) == (chat[1]["content"], ["15625", "1/2"], (chat[0],))


@pytest.mark.parametrize(
    "text", [r"a\nu = 3\ne) 5\tan x".replace(r"\tan", r"\t"), r"costs $5.\nnot $6\nto", r"\\frac\n\ttop"]
)
def test_real_line_breaks_and_tabs_are_no_typing_slip(tmp_path, text):
    assert read(tmp_path, "a.jsonl", f'{{"problem": "{text}", "answer": 1}}') == [(json.loads(f'"{text}"'), "1")]


@pytest.fixture
def tokenizer(distilgpt2):
    turns = "{% for turn in messages %}<|im_start|>{{ turn.role }}\n{{ turn.content }}<|im_end|>\n{% endfor %}"
    reply = "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
    return AutoTokenizer.from_pretrained(distilgpt2, chat_template=turns + reply)


def test_several_boxes_and_a_prompts_own_format_each_draw_one_warning(tmp_path, tokenizer, caplog):
    asked = "Solve it. The last line of your response should be of the form Answer: $Answer."
    row = json.dumps({"problem": asked, "solution": r"$x=\boxed{1}$ or $x=\boxed{2}$"})
    assert read(tmp_path, "a.jsonl", f"{row}\n{row}") == [(asked, "1, 2")] * 2
    problems = [Problem("a:1", "Express your answer as a fraction.", ("1",)), *[Problem("a:2", asked, ("1",))] * 2]
    for instruction in ("Box it.", ""):
        make_prompts("a", problems, tokenizer, Recipe(instruction=instruction))
    assert caplog.text.count("several boxed answers in 2 solutions") == caplog.text.count("its own answer format") == 1
    assert "a:2: this prompt asks" in caplog.text


def test_the_data_command_reports_what_it_left_out(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(CSV + "Unanswered,\n")
    assert main(["data", str(tmp_path / "a.csv")]) == 0
    output = capsys.readouterr()
    assert list(map(json.loads, output.out.splitlines())) == ROWS
    assert "3 problems" in output.err and "1 row with no answer" in output.err and "a.csv:6" in output.err


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [
        ("deepscaler_2000.jsonl", 1999, r"\frac{3}{7}"),  # one answer is empty
        ("deepscaler_verl_200.parquet", 200, r"\frac{3}{7}"),
        ("aime25.jsonl", 30, "70"),
        ("amc23.jsonl", 40, "27"),
        ("minerva.jsonl", 272, "1.6"),
        ("gsm8k_test.jsonl", 1319, "18"),
    ],
)
def test_public_files_read_as_they_are(public_data, name, count, first):
    problems = read_source(str(public_data / name))
    assert (len(problems), problems[0].answer) == (count, first)


def test_a_public_set_with_a_few_damaged_problems_is_read_with_a_warning(public_data, tmp_path, caplog):
    text = (public_data / "deepscaler_2000.jsonl").read_text()
    assert len(read(tmp_path, "a.jsonl", text)) == 1999 and "a.jsonl:98: in JSON, \\times" in caplog.text
    with pytest.raises(UserError, match=r"a.jsonl:2001: in JSON, \\frac"):
        read(tmp_path, "a.jsonl", text + r'{"problem": "Half?", "answer": "\frac{1}{2}"}')


def test_prompts(tokenizer, caplog):
    text = "Is {{ 7*7 }} or {0} in {% raw %}?"
    problem, long = Problem("a:1", text, ("1",)), Problem("a:2", "many words " * 200, ("1",))
    with caplog.at_level(logging.WARNING):
        (prompt,) = make_prompts("a", [problem, long], tokenizer, Recipe(max_prompt_tokens=99, instruction="Box {it}."))
    assert tokenizer.decode(prompt.tokens).endswith(f"user\n{text}\n\nBox {{it}}.<|im_end|>\n<|im_start|>assistant\n")
    assert "1 row with a prompt over max_prompt_tokens=99 (a:2)" in caplog.text

    tokenizer.chat_template = "{{ messages[-1].content }}{% if enable_thinking %}<think>\n{% endif %}"
    for thinking in (True, False):
        (prompt,) = make_prompts("a", [problem], tokenizer, Recipe(thinking=thinking))
        assert (
            completion_text(prompt, [*tokenizer.encode("hi"), 10**6, 2], tokenizer, [2])
            == "<think>\n" * thinking + "hi"
        )
    tokenizer.chat_template = None
    assert render(problem, tokenizer, instruction="Go.", thinking=True) == f"{text}\n\nGo.\n"
