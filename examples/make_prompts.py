"""Prints chats about the handbook, one a line, as `kvprune eval prompts` and `kvprune batch` take them."""

import json
from pathlib import Path

RULES = "You answer visitors' questions about a field station. Answer from the handbook, in one sentence."
QUESTIONS = {
    "built": "In which year was the station built?",
    "boat": "What is the supply boat called?",
    "crossing": "How long does the crossing take?",
    "door": "What is the code for the front door?",
    "key": "Where is the key to the generator shed kept?",
    "water": "What must be done to water from the tap?",
    "puffins": "Where do the puffins nest?",
    "torch": "Why should I use a red torch at night?",
    "fog": "What should I do if fog catches me out?",
    "helicopter": "Where can a helicopter land?",
    "peelings": "Where do peelings go?",
    "topics": "Which topics does the handbook cover?",
}

handbook = Path(__file__).with_name("handbook.txt").read_text(encoding="utf-8")
for name, question in QUESTIONS.items():
    messages = [{"role": "system", "content": RULES}, {"role": "user", "content": f"{handbook}\n{question}"}]
    print(json.dumps({"id": name, "messages": messages, "max_tokens": 24, "stop": [".", "\n"]}))
