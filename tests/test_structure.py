"""Rules of the source that no linter checks. CONTRIBUTING.md gives their reasons."""

import ast
import inspect
import re
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import mcot_cvx as mc

SOURCE = Path(mc.__file__).parent
TREES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in SOURCE.rglob("*.py")
}
PUBLIC = ["mcot_cvx", *(f"mcot_cvx.{name}" for name in ("classes", "ev", "fleet", "plot", "testing", "verification"))]
MADE_BY_US = {"Expr", "Moment", "Witness"}  # users get these from functions, and never call their constructors
HOOKS = {"grid", "part", "select", "text", "with_children"}  # called by the package alone, and not in the reference


def own_imports(node):
    """The package's modules and names that are imported anywhere below a node, under TYPE_CHECKING too."""
    for each in ast.walk(node):
        if isinstance(each, ast.Import):
            yield from ((alias.name, "") for alias in each.names if alias.name in TREES)
        elif isinstance(each, ast.ImportFrom) and each.module in TREES:
            for alias in each.names:
                whole = f"{each.module}.{alias.name}"
                yield (whole, "") if whole in TREES else (each.module, alias.name)


def test_no_modules_import_each_other_in_a_circle():
    TopologicalSorter({name: {module for module, _ in own_imports(tree)} for name, tree in TREES.items()}).prepare()


def test_no_module_is_imported_by_a_name_in_a_string():
    by_name = [
        name for name, tree in TREES.items() if re.search(r"\b(resolve_name|import_module)\(", ast.unparse(tree))
    ]
    assert by_name == ["mcot_cvx"]  # for `mc.classes` and the like, which are packages built on it


def test_no_statement_assigns_several_unrelated_values():
    def is_packed(node):
        if not (isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple)):
            return False
        targets = set(map(ast.unparse, node.targets[0].elts))
        return isinstance(node.value, ast.Tuple) and not targets & set(map(ast.unparse, ast.walk(node.value)))

    assert is_packed(ast.parse("a, b = x, y").body[0])
    assert not is_packed(ast.parse("a, b = b, a").body[0])
    assert [(name, node.lineno) for name, tree in TREES.items() for node in ast.walk(tree) if is_packed(node)] == []


def test_cvxpy_is_reached_through_its_public_names_or_the_adapter():
    def inner_modules(tree):
        modules = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        return [module for module in modules if module.startswith("cvxpy.")]

    assert [name for name, tree in TREES.items() if inner_modules(tree)] == ["mcot_cvx.backends.cvxpy"]


def private_names_read(tree):
    attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
    defined = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    defined |= {getattr(node, "name", None) or getattr(node, "id", None) for node in ast.walk(tree)}
    others = {node.attr for node in attributes if ast.unparse(node.value) not in ("self", "cls", "super()")}
    imported = {name for _, name in own_imports(tree) if re.match("_[a-zA-Z]", name)}
    return imported | (others - defined - {"_asdict", "_fields", "_getframe", "_replace", "_domain"})  # of libraries


def test_no_module_reads_the_private_names_of_another():
    assert private_names_read(ast.parse("from mcot_cvx.problem import _Memory\nproblem._memory")) == {
        "_Memory",
        "_memory",
    }
    assert {name: found for name, tree in TREES.items() if (found := private_names_read(tree))} == {}


def test_few_types_are_left_open():
    assert sum(len(re.findall(r"\bAny\b", path.read_text(encoding="utf-8"))) for path in SOURCE.rglob("*.py")) < 100


def public_callables():
    for module in map(import_module, PUBLIC):
        for name in module.__all__:
            found = getattr(module, name)
            if inspect.isfunction(found):
                yield name, found, found
            elif inspect.isclass(found):
                if name not in MADE_BY_US and inspect.isfunction(found.__init__):
                    yield name, found, found.__init__
                for method, function in inspect.getmembers(found, inspect.isroutine):
                    is_ours = str(getattr(function, "__module__", "")).startswith("mcot_cvx")
                    if is_ours and callable(function) and not method.startswith("_") and method not in HOOKS:
                        yield f"{name}.{method}", function, function


def test_every_public_callable_documents_all_its_arguments():
    missing = {}
    for name, owner, function in public_callables():
        text = "\n".join(inspect.getdoc(each) or "" for each in getattr(owner, "__mro__", [owner])[:2])
        listed = set(re.findall(r"\w+", " ".join(re.findall(r"^([*\w, ]+)(?: : .*)?\n    ", text, re.MULTILINE))))
        arguments = {each for each in inspect.signature(function).parameters if each != "self" and each[0] != "_"}
        if arguments - listed or not text.strip():
            missing[name] = sorted(arguments - listed)
    assert missing == {}
