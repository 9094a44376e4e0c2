"""Follows a page from top to bottom in the working directory, as its reader would."""

import ast
import difflib
import io
import math
import re
from contextlib import redirect_stdout
from pathlib import Path

import yaml
from manual import shell, shown

import stochmodel
from stochmodel.spec.files import locate

_FILE_COMMENT = re.compile(r"# *([\w.-]+\.yaml)\n")


class Reader:
    def __init__(self):
        self.names = {}  # of the page's Python examples
        self.stale = []  # (block, its right text) where the shown output is not the real one

    def follow(self, block):
        if block.verb == "file":
            Path(block.subject).write_text(block.text, encoding="utf-8")
            if block.language not in ("yaml", "python"):
                return
        step = getattr(self, f"_{block.language}", None)
        assert step, (
            "give this block a fence with sh, console, yaml or python; or <!-- file NAME --> above it"
        )
        step(block)

    def _inline(self, block):
        words = block.text.split()
        if words[0] == "stochmodel":
            shell.check_mention(words)
        elif re.fullmatch("--[a-z-]+", words[0]):
            assert words[0] in shell.known_options(), f"no command has the option {words[0]}"
        elif re.fullmatch(r"(survival|hazard)\(.*\d.*\)", block.text):
            stochmodel.sojourn(block.text, at=[1])

    def _text(self, block):
        looks_real = re.search(r"^\W*stochmodel\b|──|\.yaml:\d", block.text, re.MULTILINE)
        assert not looks_real, "a text block is for formulas; show commands and output in a console block"

    def _sh(self, block):
        for line in block.text.replace("\\\n", " ").splitlines():
            shell.run_line(line)

    def _console(self, block):
        before, *parts = re.split(r"^(\$ (?:.*\\\n)*.*)\n", block.text, flags=re.MULTILINE)
        assert not before, "a console block starts with '$ '"
        text = ""
        for command, output in zip(parts[::2], parts[1::2], strict=True):
            real = shell.run_line(command[2:].replace("\\\n", " ")).strip("\n").splitlines()
            lines = output.strip("\n").splitlines()
            if not shown.matches(lines, real):
                blank = "\n" * output.endswith("\n\n")
                output = "".join(f"{line.rstrip()}\n" for line in shown.refreshed(lines, real)) + blank
            text += f"{command}\n{output}"
        if text != block.text:
            self.stale.append((block, text))

    def _yaml(self, block):
        content = _parsed(block.text)
        if "jobs" in content:
            _follow_workflow(content)
        elif block.verb in ("in", "edit", "from"):
            name, *keys = block.subject.split()
            whole = part = _parsed(locate(name).read_text("utf-8"))
            for key in keys:
                part = part.setdefault(key, {})
            if block.verb == "from":
                assert _quotes(content, part), f"this is not what {name} has"
            else:
                _merge(content, part)
                _try_model(whole)
            if block.verb == "edit":
                Path(name).write_text(yaml.safe_dump(whole, sort_keys=False), encoding="utf-8")
        else:
            named = _FILE_COMMENT.match(block.text)
            path = Path(block.subject or (named[1] if named else "shown.yaml"))
            path.write_text(block.text, encoding="utf-8")
            _try_model(path)

    def _python(self, block):
        lines = block.text.splitlines()
        for statement in ast.parse(block.text).body:
            with redirect_stdout(io.StringIO()):
                if isinstance(statement, ast.Expr):
                    value = eval(compile(ast.Expression(statement.value), "<page>", "eval"), self.names)  # noqa: S307
                    after = lines[statement.end_lineno - 1].encode()[statement.end_col_offset :].decode()
                    _check_value(value, after.strip().removeprefix("#").strip())
                else:
                    exec(compile(ast.Module([statement], []), "<page>", "exec"), self.names)  # noqa: S102


def difference(block, text):
    lines = difflib.unified_diff(
        block.text.splitlines(), text.splitlines(), "shown", "real", n=1, lineterm=""
    )
    return "\n".join(lines)


def _parsed(text):
    return yaml.load(text, yaml.BaseLoader)


def _quotes(part, whole):
    if isinstance(part, dict) and isinstance(whole, dict):
        return all(key in whole and _quotes(value, whole[key]) for key, value in part.items())
    if isinstance(part, list) and isinstance(whole, list):
        return all(item in whole for item in part)
    return part == whole


def _merge(part, whole):
    """Entries join the sections of a model, and replace those of the same name."""
    if isinstance(whole, list):
        whole.extend(part)
        return
    for key, value in part.items():
        is_section = key in ("parameters", "compartments", "transitions", "observables", "outcomes", "events")
        whole[key] = {**whole.get(key, {}), **value} if is_section and isinstance(value, dict) else value


def _try_model(source):
    model = stochmodel.load(source)
    until = 10 if model.until in (None, math.inf) else None
    try:
        stochmodel.run(model, runs=2, seed=1, until=until, max_events=10**6)
    except (stochmodel.UnsupportedError, stochmodel.LimitError):
        stochmodel.run(model, method="ode", until=until)


def _follow_workflow(workflow):
    """The steps of a GitHub workflow, one job after the other."""
    for job in workflow["jobs"].values():
        [(key, values)] = job.get("strategy", {}).get("matrix", {"": [""]}).items()
        for value in values:
            for step in job["steps"]:
                shell.run_line(step.get("run", "").replace(f"${{{{ matrix.{key} }}}}", value).strip())


def _check_value(value, comment):
    """A comment that is a Python literal, up to any colon or semicolon, states the value beside it."""
    for claim in (comment, re.split("[:;]", comment)[0]):
        try:
            node = ast.parse(claim, mode="eval").body
            ast.literal_eval(node)
        except (SyntaxError, ValueError):
            continue
        assert _agrees(value, node, claim), f"the comment says {claim}, but the value is {value!r}"
        return
    assert not re.match(r"-?\d", comment), f"write '{comment}' as a literal, and any words after a colon"


def _agrees(value, node, source):
    stated = ast.literal_eval(node)
    if isinstance(node, ast.Tuple | ast.List):
        return len(value) == len(stated) and all(map(_agrees, value, node.elts, [source] * len(stated)))
    if isinstance(node, ast.Dict):
        pairs = zip(stated, node.values, strict=True)
        return list(value) == list(stated) and all(_agrees(value[key], item, source) for key, item in pairs)
    if isinstance(stated, float):
        return shown.rounds_to(float(value), ast.get_source_segment(source, node))
    return math.isclose(value, stated) if type(stated) is int else value == stated
