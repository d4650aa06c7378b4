"""From text files to rows, problems and prompts."""
