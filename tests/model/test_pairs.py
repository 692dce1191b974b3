"""A long table of pairs means what the dense matrices written from it by hand mean."""

import pickle

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc

ROWS = 12
NAMES = ["Oak", "Elm", "Ash", "Yew"]


@pytest.fixture
def town():
    """Pupils, schools and their shuffled trips. `row` and `choice` are the positions that the labels stand for."""
    rng = np.random.default_rng(0)
    pupils = pd.DataFrame({"pupil": rng.permutation(ROWS), "poor": np.arange(ROWS) % 2})
    schools = pd.DataFrame({"school": NAMES, "seats": [3, 4, 3, 4]})
    row = np.repeat(np.arange(ROWS), 3)
    choice = np.concatenate([rng.permutation(4)[:3] for _ in range(ROWS)])
    trips = pd.DataFrame({"pupil": pupils.pupil.to_numpy()[row], "school": np.array(NAMES)[choice]})
    trips["km"] = rng.integers(0, 4, len(trips)).astype(float)
    trips["mode"] = rng.choice(["bus", "walk"], len(trips))
    trips = trips.assign(row=row, choice=choice).sample(frac=1, random_state=0)
    return pupils, schools, trips


def grid(trips, values):
    dense = np.zeros((ROWS, len(NAMES)))
    dense[trips.row, trips.choice] = values
    return dense


def declared(pupils, schools, trips, **options):
    x = mc.Source(pupils)
    y = mc.Choice(schools)
    return x, y, mc.Pairs(trips, x, y, **options)


@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_pairs_solve_as_their_dense_matrices_do(town, epsilon):
    _, schools, trips = town
    x, y, pairs = declared(*town)
    school = mc.Index("school", NAMES)

    def problem(km, by_bus, allowed):
        constraints = {
            "seats": mc.total(y.school == school) <= schools.set_index("school").seats,
            "buses": mc.total(by_bus) <= 4,
            "fair": abs(mc.E(km, by=x.poor).diff("poor")) <= 0.1,
        }
        return mc.Problem(x, y, cost=km**2, allowed=allowed, constraints=constraints, epsilon=epsilon)

    listed = problem(pairs.km, pairs.mode == "bus", pairs)
    dense = problem(*(mc.matrix(grid(trips, each), x, y) for each in (trips.km, trips["mode"] == "bus", 1)))
    solution = pickle.loads(pickle.dumps(listed)).solve()
    assert solution.value == pytest.approx(dense.solve().value, abs=1e-7)
    assert mc.verify(listed).ok
    used = solution.to_frame().merge(trips, on=["pupil", "school"])
    assert used.mass.sum() == pytest.approx(1)
    assert used.mass[used.km == 0].sum() > 0.1  # a listed distance of 0 is a listed pair
    assert solution.evaluate(mc.E(pairs.km)) == pytest.approx(used.mass @ used.km)


def test_an_assignment_uses_listed_pairs(town):
    x, y, pairs = declared(*town)
    seats = mc.total(y.school == mc.Index("school", NAMES)) <= 3
    assignment = mc.Problem(x, y, cost=pairs.km, allowed=pairs, constraints={"seats": seats}, epsilon=0).assign()
    used = assignment.to_frame().merge(town[2], on=["pupil", "school"])
    assert len(used) == ROWS
    assert assignment.cost == pytest.approx(used.km.mean())


@pytest.mark.parametrize(
    ("column", "condition"),
    [
        (lambda k: k.astype("float32") + np.float32(0.7), lambda c: c <= 1.7),
        (lambda k: k.astype("int64") + 2**60, lambda c: c == 2**60 + 1),
        (lambda k: k.astype("Int64"), lambda c: c.isin([0, 3])),
        (lambda k: k > 1, lambda c: ~c),
        (lambda k: pd.Timestamp("2026-03-01") + pd.to_timedelta(k, "D"), lambda c: c < "2026-03-03"),
        (lambda k: pd.cut(k, [-1, 0, 1, 9], labels=["near", "fair", "far"]), lambda c: c <= "fair"),
        (lambda k: k.map({0: "a", 1: "b", 2: "c", 3: "d"}), lambda c: c.isin(["b", "d"])),
    ],
)
def test_a_column_compares_as_in_pandas(town, column, condition):
    pupils, schools, trips = town
    trips = trips.assign(own=column(trips.km))
    x, y, pairs = declared(pupils, schools, trips)
    solution = mc.Problem(x, y, cost=0, allowed=pairs, epsilon=1).solve()
    assert solution.evaluate(mc.E(condition(pairs.own))) == pytest.approx(condition(trips.own).mean())


def test_families_of_labels_and_of_components(town):
    pupils, schools, trips = town
    x, y, pairs = declared(pupils, schools, {**trips, "legs": np.column_stack([trips.km, trips.km**2])})
    mode = mc.Index("mode", ["bus", "walk"])
    buses = mc.E(pairs.mode == mode) == [0.4, 0.6]
    problem = mc.Problem(x, y, cost=pairs.legs.sum(), allowed=pairs, constraints={"modes": buses}, epsilon=1)
    solution = problem.solve()
    mass = solution.plan().toarray()[trips.row, trips.choice]
    assert mass[trips["mode"] == "bus"].sum() == pytest.approx(0.4)
    assert solution.evaluate(mc.E(pairs.legs)).to_numpy() == pytest.approx([mass @ trips.km, mass @ trips.km**2])
    assert mc.verify(problem).ok


def test_pairs_combine_with_other_conditions_and_with_a_default(town):
    trips = town[2]
    x, y, pairs = declared(*town)
    km = grid(trips, trips.km)
    is_listed = grid(trips, 1) > 0

    def kernel(cost, allowed):
        return mc.Problem(x, y, cost=cost, allowed=allowed, epsilon=1).solve().kernel().toarray()

    expected = kernel(km, is_listed & (np.array(NAMES) != "Elm"))
    assert kernel(pairs.km, pairs & (y.school != "Elm")) == pytest.approx(expected)
    assert kernel(pairs.km, (y.school != "Elm") & pairs) == pytest.approx(expected)
    with_default = np.where(is_listed, km, 2)
    assert kernel(mc.where(pairs, pairs.km, 2), None) == pytest.approx(kernel(with_default, None))
    some = ~pairs | (pairs.km < 2)
    assert kernel(mc.where(pairs, pairs.km, 2), some) == pytest.approx(kernel(with_default, ~is_listed | (km < 2)))


def test_every_way_to_name_the_rows_finds_the_same(town):
    pupils, schools, trips = town

    def cost(x, y, pairs):
        return mc.Problem(x, y, cost=pairs.km, allowed=pairs, epsilon=1).solve().kernel().toarray()

    expected = cost(*declared(*town))
    x = mc.Source(pupils.rename(columns={"pupil": "id"}))
    y = mc.Choice(schools.rename(columns={"school": "name"}))
    own_x, own_y, _ = declared(*town)
    for found in (
        (own_x, own_y, mc.Pairs(trips, own_x, own_y, on=[own_x.pupil, own_y.school])),
        declared(pupils.set_index("pupil"), schools.set_index("school"), trips),
        declared(pupils, schools, trips.set_index(["school", "pupil"]).km),
        declared(pupils, schools, trips.astype({"pupil": float, "school": "category"}), on=["school", "pupil"]),
        declared(pupils, schools, trips, on=["row", "choice"]),
        (x, y, mc.Pairs(trips, x, y, on={"school": y.name, "pupil": x.id})),
    ):
        assert cost(*found) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: pd.concat([t, t.loc[[5]]]), "same pair twice: in line 5"),
        (lambda t: t.replace({"school": {"Elm": "Elk"}}), "'school' of the Pairs holds 'Elk'.*'Oak', 'Elm'"),
        (lambda t: t.astype({"pupil": str}), r"'pupil' of the Pairs holds '\d+'"),
        (lambda t: t.assign(school=t.school.mask(t.index == 7)), "'school' of the Pairs is missing in line 7"),
        (lambda t: t.rename(columns={"pupil": "child"}), "share no name with the Source"),
        (lambda t: t.assign(seats=1), "share the names 'school', 'seats' with the Choice"),
        (lambda t: t.iloc[:0], "no rows"),
        (lambda t: t[t.row != 4], r"no allowed choice for row 4 \(pupil="),
        (lambda t: t.assign(km=t.km.mask(t.index == 7)), r"`pairs.km` is nan for row 2 \(pupil=.*Mend the data"),
        (lambda t: t.astype({"km": str}), "holds labels"),
    ],
)
def test_a_faulty_table_is_refused_in_its_own_words(town, change, message):
    pupils, schools, trips = town

    def solve():
        x, y, pairs = declared(pupils, schools, change(trips))
        mc.Problem(x, y, cost=pairs.km, allowed=pairs, epsilon=1).solve()

    with pytest.raises(mc.ModelError, match=message):
        solve()


def test_labels_that_stand_for_two_rows_are_refused(town):
    pupils, schools, trips = town
    with pytest.raises(mc.ModelError, match="'Oak' stands twice"):
        declared(pupils, pd.concat([schools, schools]), trips)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda pairs, y: {"cost": pairs.km},
        lambda pairs, y: {"cost": 2 * pairs.km, "allowed": True},
        lambda pairs, y: {"cost": pairs.km, "allowed": y.school != "Elm"},
        lambda pairs, y: {"cost": pairs.km, "allowed": pairs.km < 9},
        lambda pairs, y: {"cost": pairs.km, "allowed": (pairs.km < 9) & (y.seats > 0)},
        lambda pairs, y: {"cost": pairs, "allowed": pairs},
        lambda pairs, y: {"cost": 0, "reference": pairs.km + 1},
        lambda pairs, y: {"cost": 0, "constraints": {"far": mc.E(pairs.km) <= 1}},
        lambda pairs, y: {"cost": 0, "constraints": {"bus": mc.E(pairs.mode == "bus") <= 1}},
        lambda pairs, y: {"cost": 0, "constraints": {"bus": mc.E(pairs.mode == mc.Index("m", ["bus"])) <= 1}},
    ],
)
def test_an_unlisted_pair_never_counts_as_zero(town, arguments):
    x, y, pairs = declared(*town)
    with pytest.raises(mc.ModelError, match="allowed=pairs"):
        mc.Problem(x, y, epsilon=1, **arguments(pairs, y)).solve()
