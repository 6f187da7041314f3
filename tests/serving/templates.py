"""Chat templates that write tool calls in the ways that model families do."""

from serving.tools import byte_tokenizer


def _template(calls):
    return (
        "{% if tools %}<|start|>system\n{{ tools | tojson }}<|end|>{% endif %}"
        "{% for m in messages %}<|start|>{{ m.role }}\n{{ m.content }}"
        f"{{% if m.tool_calls %}}{calls}{{% endif %}}<|end|>{{% endfor %}}"
        "{% if add_generation_prompt %}<|start|>assistant\n{% endif %}"
    )


def _each(call):
    return f"{{% for c in m.tool_calls %}}{{% set f = c.function %}}{call}{{% endfor %}}"


HERMES = _template(
    _each('<tool_call>\n{"name": "{{ f.name }}", "arguments": {{ f.arguments | tojson }}}\n</tool_call>')
)
BARE = _template(
    "{% if m.tool_calls | length > 1 %}{{ raise_exception('one call at a time') }}{% endif %}"
    + _each('{"name": "{{ f.name }}", "parameters": {{ f.arguments | tojson }}}')
)
LISTED = _template("[CALLS][" + _each("{{ f | tojson }}{{ '' if loop.last else ', ' }}") + "]")
NAMED = _template(_each("[CALLS]{{ f.name }}[ID]{{ c.id }}{{ '[ARGS]' + f.arguments }}"))
TAGGED = _template(
    _each(
        "<tool_call>\n<function={{ f.name }}>\n{% for key, value in f.arguments.items() %}"
        "<parameter={{ key }}>\n{{ value }}\n</parameter>\n{% endfor %}</function>\n</tool_call>"
    )
)
PAIRED = _template(
    _each(
        "<tool_call>{{ f.name }}{% for key, value in f.arguments.items() %}"
        "<key>{{ key }}</key><value>{{ value }}</value>{% endfor %}</tool_call>"
    )
)
PYTHONIC = _template(_each("call {{ f.name }}(**{{ f.arguments }})"))
PLAIN = (
    "{% for m in messages %}{% if m.role == 'tool' %}{{ raise_exception('no such role') }}{% endif %}"
    "<|start|>{{ m.role + '\n' + m.content }}<|end|>{% endfor %}<|start|>assistant\n"
)


def chat_tokenizer(template):
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(["<|start|>", "<|end|>", "[CALLS]", "[ID]", "[ARGS]"], special_tokens=True)
    tokenizer.add_tokens(["<tool_call>", "</tool_call>"])
    tokenizer.chat_template, tokenizer.eos_token = template, "<|end|>"
    return tokenizer
