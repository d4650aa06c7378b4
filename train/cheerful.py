"""The reward of cheerful.toml: how sure a public sentiment classifier is that a text is positive."""

from transformers import pipeline

classifier = pipeline("text-classification", "distilbert/distilbert-base-uncased-finetuned-sst-2-english")


def cheerful(prompts: list[str], completions: list[str], **columns: object) -> list[float]:
    """It has TRL's form, which gets a whole batch at once."""
    texts = [prompt + completion for prompt, completion in zip(prompts, completions, strict=True)]
    verdicts = classifier(texts, batch_size=32, truncation=True)  # it reads 512 of its own tokens at most
    return [verdict["score"] if verdict["label"] == "POSITIVE" else 1 - verdict["score"] for verdict in verdicts]
