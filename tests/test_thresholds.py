"""A number that decides something has a name."""

import ast
from pathlib import Path

import owrcli
from tests import rules

PACKAGE = Path(owrcli.__file__).parent
# A majority, and the counts that geometry needs.
PLAIN = {0, 0.5, 1, 2, 3}
# These choose only how a result looks: digits, type sizes, column gaps.
LAYOUT = ("cli/", "presentation/plots/", "presentation/views/", "common/text.py")
ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def numbers(node):
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        yield node.value
    elif isinstance(node, ast.BinOp):
        yield from numbers(node.left)
        yield from numbers(node.right)
    elif isinstance(node, ast.UnaryOp):
        yield from numbers(node.operand)


def bare_thresholds(source):
    return [
        (node.lineno, number)
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Compare) and any(isinstance(op, ORDERINGS) for op in node.ops)
        for side in (node.left, *node.comparators)
        for number in numbers(side)
        if number not in PLAIN
    ]


def test_a_bare_threshold_is_found_inside_arithmetic():
    assert bare_thresholds("a = x < LIMIT / 2\nb = -4.5 * sigma + 1 > x") == [(2, 4.5)]


def test_no_comparison_has_a_bare_threshold():
    names = [path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py")]
    found = {
        name: bare_thresholds((PACKAGE / name).read_text(encoding="utf-8"))
        for name in names
        if not name.startswith(LAYOUT)
    }
    assert "recording/clocks/steps.py" in found
    assert {name: lines for name, lines in found.items() if lines} == {}


def test_every_constant_of_the_estimation_is_in_the_table_of_rules():
    folder = PACKAGE / "estimation"
    named = {
        (".".join(path.relative_to(folder).with_suffix("").parts), name)
        for path in folder.rglob("*.py")
        for name in rules.constants(path.read_text(encoding="utf-8"))
    }
    assert named == {key for key, rule in rules.RULES.items() if "on" not in rule}


def test_each_rule_can_be_switched_off_and_names_a_test_that_exists():
    for (module, name), rule in rules.RULES.items():
        assert len({"test", "run", "why"} & set(rule)) == 1, name
        if "why" not in rule:
            assert rules.without(module, name) != rules.path_of(module).read_text()
        if "test" in rule:
            file, test = rule["test"].split("[")[0].split("::")
            assert f"def {test}(" in (rules.ROOT / "tests" / file).read_text(), name
