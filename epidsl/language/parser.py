"""Tokens to a syntax tree, by the LALR table. After an error it goes on at the next statement."""

from __future__ import annotations

from typing import Any

from epidsl import limits
from epidsl.language.layout import lay_out, too_deep
from epidsl.language.parse_table import Rule, parse_table
from epidsl.language.report import Code, Refusal, Report
from epidsl.language.source import Source
from epidsl.language.syntax import Node, Token, descendants

# Each level of brackets may hold a sum and a product, and statements add a few levels more.
_DEEPEST_TREE = 2 * limits.NESTING_DEPTH + 10
_OPERAND_STARTS = ("NAME", "NUMBER", "STRING", "(", "-", "+", "UNCLOSED")
_OPERATORS = (",", "+", "-", "*", "/", "^", "=")
_OPERAND_ENDS = ("NAME", "NUMBER", "STRING", ")", "]", "'")


def parse(source: Source, report: Report) -> list[Node]:
    """The statements of one file. One with a syntax error is reported, and left as BROKEN."""
    report.sources[source.file] = source
    if len(source.text) > limits.FILE_BYTES:
        raise Refusal(
            Code.LIMIT,
            Token("STRAY", "", 0, 1, 1, 1, source),
            f"the model is longer than the limit of {limits.FILE_BYTES:,} characters",
            "move its numbers to tables and read them with `table(...)`",
        )
    return _Parser(lay_out(source, report), report).statements()


class _Parser:
    def __init__(self, tokens: list[Token], report: Report) -> None:
        self.tokens = tokens
        self.report = report
        self.table = parse_table()
        self.states = [self.table.start]
        self.values: list[tuple[Any, Token, Token]] = []
        """For each state but the first: what was read, and its first and last token."""

    def statements(self) -> list[Node]:
        tokens, actions, states = self.tokens, self.table.actions, self.states
        position, start, previous = 0, 0, "_END"
        while position < len(tokens):
            token = tokens[position]
            kind = token.kind
            if kind == "NAME" and token.value in actions[states[-1]] and self._is_keyword(position):
                kind = token.value
            if self._feed(kind, token):
                previous = kind
                if kind in ("_END", "{", "}"):
                    start = position + 1
            elif kind == "_END" and previous in ("_END", "{", ","):
                start += start == position
            elif token.value == "\n" and self._goes_on(previous, position):
                pass
            elif "}" in (kind, previous) and self._feed("_END", token):
                previous = "_END"
                continue
            else:
                position = start = self._recover(start, position)
                previous = "_END"
                if self.report.is_full:
                    raise Refusal(Code.SYNTAX, token, "there are too many errors to go on")
                continue
            position += 1
        self._feed("$END", tokens[-1])
        return self.values[0][0].children if states[-1] == self.table.end else []

    def _is_keyword(self, position: int) -> bool:
        word = self.tokens[position].value
        if word == "not":
            return self.tokens[position + 1].kind in _OPERAND_STARTS
        return word.islower()

    def _goes_on(self, previous: str, position: int) -> bool:
        """Whether an unfinished line ends in an operator, or the next begins with its keyword."""
        word = self.tokens[position + 1]
        is_keyword = word.kind == "NAME" and word.value.islower() and self._can_take(word.value)
        return is_keyword or previous not in _OPERAND_ENDS

    def _feed(self, kind: str, token: Token) -> bool:
        """Reduce until the token can be shifted. False if it cannot stand here."""
        actions, gotos, rules, _, end = self.table
        states, values = self.states, self.values
        while (action := actions[states[-1]].get(kind)) is not None:
            if action >= 0:
                states.append(action)
                values.append((token, token, token))
                return True
            rule = rules[~action]
            if rule.length == 1 and rule.is_transparent:
                states[-1] = gotos[states[-2]][rule.origin]
                continue
            base = len(values) - rule.length
            parts = values[base:]
            first, last = (parts[0][1], parts[-1][2]) if parts else (token, token)
            values[base:] = [(_build(rule, parts, first, last), first, last)]
            states[base + 1 :] = [gotos[states[base]][rule.origin]]
            if states[-1] == end:
                return True
        return False

    def _recover(self, start: int, position: int) -> int:
        """Report the error, put BROKEN in its statement's stead, and find the next statement."""
        from epidsl.language.syntax_errors import Situation, explain

        tokens, actions = self.tokens, self.table.actions
        end = self._end_of_statement(start, position)
        expected = {kind for kind in actions[self.states[-1]] if self._can_take(kind)}
        words = (one for one, _, _ in self.values if type(one) is Token and one.kind == "NAME")
        block = next((word.value for word in words), "")
        self.report.note(
            explain(Situation(tokens[start : end + 1], position - start, expected, block))
        )

        doubtful = tokens[start:end]
        while "BROKEN" not in actions[self.states[-1]]:
            self.states.pop()
            doubtful.extend(descendants(self.values.pop()[0]))
        self.report.doubtful_names.update(
            token.value for token in doubtful if type(token) is Token and token.kind == "NAME"
        )
        broken = tokens[position]._replace(kind="BROKEN")
        self._feed("BROKEN", broken)
        self._feed("_END", broken)
        is_inside_block = tokens[end].kind == "}" and self._can_take("}")
        return end if is_inside_block else end + 1

    def _end_of_statement(self, start: int, position: int) -> int:
        """After a bracket that never closes, a line that starts with no name is still inside it."""
        tokens, depth = self.tokens, 0
        is_open = any(token.kind == "UNCLOSED" for token in tokens[start:position])
        for end in range(position, len(tokens) - 1):
            token = tokens[end]
            goes_on = token.value == "\n" and (
                tokens[end - 1].kind in _OPERATORS or (is_open and tokens[end + 1].kind != "NAME")
            )
            if not depth and token.kind in ("_END", "}") and not goes_on:
                return end
            depth += (token.kind == "{") - (token.kind == "}")
        return len(tokens) - 1

    def _can_take(self, kind: str) -> bool:
        """LALR merges states, so an action alone does not show that a token would be shifted."""
        actions, gotos, rules, _, _ = self.table
        states = self.states.copy()
        while (action := actions[states[-1]].get(kind)) is not None and action < 0:
            rule = rules[~action]
            del states[len(states) - rule.length :]
            states.append(gotos[states[-1]][rule.origin])
        return action is not None


def _build(rule: Rule, parts: list[tuple[Any, Token, Token]], first: Token, last: Token) -> Any:
    children: list[Any] = []
    for position in rule.kept:
        child = None if position < 0 else parts[position][0]
        if type(child) is not list:
            children.append(child)
        elif children:
            children += child
        else:
            children = child  # Not a copy, or a long block would take quadratic time.
    if rule.is_spliced:
        return children
    if rule.is_transparent and len(children) == 1:
        return children[0]
    depth = 1 + max([child.depth for child in children if type(child) is Node], default=0)
    if depth > _DEEPEST_TREE:
        raise too_deep(first)
    return Node(rule.kind, children, first, last, depth)
