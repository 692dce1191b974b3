from xml.etree import ElementTree

import pytest

import mcot_cvx as mc

TEXT = "<b>R&D</b> \"$1\" 'x'"


def declare(count=1):
    x, y = mc.Source({TEXT: [0.0, 1.0]}), mc.Choice({"p": [0.0, 1.0], "site": [TEXT, "dock"]})
    room = mc.E(y.site == mc.Index(TEXT, [TEXT, "dock"])) <= mc.Parameter(TEXT, [0.25, 1])
    constraints = {TEXT: room} | {f"c{i}": mc.E(y.p) <= 2 for i in range(count - 1)}
    return mc.Problem(x, y, cost=(x[TEXT] - y.p) ** 2, constraints=constraints, epsilon=0.1)


def lines(shown):
    """The page's table rows by their heads. It must parse, and hold no tags but its own."""
    page = ElementTree.fromstring(shown._repr_html_())
    assert {node.tag for node in page.iter()} <= {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
    return {"title": page[0].text} | {row[0].text: [cell.text for cell in row[1:]] for row in page.iter("tr")}


def test_a_problem_shows_its_parts_as_text():
    problem = declare()
    shown = lines(problem)
    assert shown["title"] == "Problem: 2 rows × 2 choices, epsilon = 0.1"
    assert shown["minimise"] == [str(problem.cost)]
    assert shown[TEXT] == [str(problem.constraints[TEXT]), f"{TEXT} (2)"]


def test_a_solution_shows_its_figures_and_prices_as_text():
    solution = declare().solve()
    shown = lines(solution)
    assert float(shown["value"][0]) == pytest.approx(solution.value)
    assert shown[TEXT] == ["1 of 2", f"{solution.duals[TEXT].max():.6g} at {TEXT}={TEXT!r}"]


def test_an_estimate_and_an_unfinished_solve_say_so():
    assert "standard error" in lines(declare().solve("sampled"))["value"][0]
    with pytest.raises(mc.NotConvergedError) as stopped:
        declare().solve(max_iter=0)
    assert lines(stopped.value.solution)["title"].startswith("NOT CONVERGED")


def test_a_long_list_is_cut_short():
    assert lines(declare(50))["..."] == ["20 more"]
