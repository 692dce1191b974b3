import pytest

from mcot_cvx import ModelError
from mcot_cvx.ev import Layout
from tests.ev.reading.samples import (
    ARRIVALS,
    CLEAN,
    DEPARTURES,
    ENERGIES,
    FIELDS,
    IDS,
    NEEDS,
    POWERS,
    STAYS,
    as_csv,
    assert_sample,
    assert_times,
    note,
)

HEADERS = [
    "Transaction #;Plug in time;Plug out time;kWh delivered;Peak kW;Charging duration",
    "session_id;connected_at;disconnected_at;energy_kwh;max_power_kw;charge_hours",
    "CDR ID;From;To;Consumption;Power;Active charging time",
    "ChargingEvent;Arrival;Departure;Total kWh;Avg Power;Time charging",
    "Sessie-ID;Starttijd;Eindtijd;Verbruik (kWh);Max. vermogen;Laadduur",
    "Transactienummer;Aankomst;Vertrek;Geladen energie;Laadvermogen;Laadtijd (uur)",
    "Laadbeurt;Van;Tot;Volume;Piekvermogen;Oplaadtijd",
    "Ladevorgangs-ID;Startzeitpunkt;Endzeitpunkt;Energiemenge [kWh];Ladeleistung;Ladedauer",
    "Vorgangsnummer;Eingesteckt;Ausgesteckt;Geladene Energie;Max. Leistung in kW;Ladezeit in Std.",
    "Nr.;Ladebeginn;Ladeende;Lademenge;Spitzenleistung;Reine Ladezeit",
    "N° de session;Date de début;Date de fin;Énergie consommée (kWh);Puissance max;Durée de charge",
    "Identifiant;Heure d'arrivée;Heure de départ;Consommation;Puissance moyenne;Temps de recharge",
    "ID de sesión;Fecha de inicio;Fecha de finalización;Energía suministrada;Potencia máxima;Tiempo de carga",
    "Nº transacción;Conexión;Desconexión;Consumo;Potencia;Duración de la recarga",
    "ID sessione;Data inizio;Data fine;Energia erogata;Potenza massima;Durata ricarica",
    "ID da sessão;Data do início;Data do término;Energia consumida;Potência;Tempo de carregamento",
    "Økt-ID;Tilkoblet;Frakoblet;Forbruk (kWh);Maks effekt;Ladetid",
    "Sessions-ID;Starttid;Sluttid;Förbrukning;Maxeffekt;Laddtid",
    "Transaktions-id;Starttidspunkt;Sluttidspunkt;Forbrug;Ladeeffekt;Opladningstid",
    "Tunnus;Aloitusaika;Lopetusaika;Energia;Teho;Latausaika",
    "Numer sesji;Data rozpoczęcia;Data zakończenia;Zużycie energii;Moc w kW;Czas ładowania",
    "ID;Data od;Data do;Energia pobrana [kWh];Moc maksymalna;Czas trwania ładowania",
    "Réf.;Heure de connexion;Heure de déconnexion;Énergie;Pmax;Durée effective",
    "Charge ID;Created;Finished;Energy from grid (kWh);Charge rate (kW);Dauer aktiver Stromfluss",
    "ID relace;Začátek;Konec;Spotřeba;Výkon;Doba nabíjení",
    "TransactionId;StartDateTime;StopDateTime;kWhDelivered;MaxPower;ChargeTime",
]


@pytest.mark.parametrize("case", [str, str.lower, str.upper])
@pytest.mark.parametrize("header", HEADERS)
def test_usual_names(read, header, case):
    assert_sample(read(as_csv(dict(zip(case(header).split(";"), FIELDS.values(), strict=True)), ";")))


def test_lookalike_columns_are_passed_over(read):
    decoys = {
        "Charge Point ID": [1, 2, 3],
        "User ID": [4, 5, 6],
        "Connector": [1, 2, 1],
        "Created": DEPARTURES,
        "Requested departure": ARRIVALS,
        "Start SoC (%)": [10, 20, 30],
        "Meter start (kWh)": [45000, 45100, 45200],
        "Energy cost": [1.5, 2.5, 3.5],
        "€/kWh": [0.3, 0.3, 0.3],
        "kWhRequested": [40, 40, 40],
        "Battery capacity (kWh)": [60, 60, 60],
        "Station power (kW)": [22, 22, 22],
        "Idle time (h)": [1.5, 6.5, 0.5],
        "Energia reativa (kvarh)": [1, 1, 1],
        "Rate (per kWh)": [0.3, 0.3, 0.3],
        "cdr_location.id": ["a", "b", "c"],
        "Stop reason": ["Local"] * 3,
    }
    names = ["ID", "Start", "End", "Energy", "Power", "Charge time"]
    sessions = read(as_csv(decoys | dict(zip(names, FIELDS.values(), strict=True))))
    assert_sample(sessions)
    assert set(sessions.columns.values()) == {*names, "Charge Point ID", "cdr_location.id"}
    assert (sessions.columns["charger"], sessions.columns["site"]) == ("Charge Point ID", "cdr_location.id")
    assert [note.topic for note in sessions.report if note.warning] == ["site"]


@pytest.mark.parametrize(
    "header",
    [
        "Start date;Start time;End date;End time",
        "Startdatum;Startzeit;Enddatum;Endzeit",
        "Date de début;Heure de début;Date de fin;Heure de fin",
        "Fecha inicio;Hora inicio;Fecha fin;Hora fin",
        "Data rozpoczęcia;Godzina rozpoczęcia;Data zakończenia;Godzina zakończenia",
        "Connection date;Connection time;Disconnection date;Disconnection time",
        "Datum von;Uhrzeit von;Datum bis;Uhrzeit bis",
        "Date;Time;Date;Time",
    ],
)
def test_date_and_time_apart(read, header):
    rows = [f"{a:%d/%m/%Y;%H:%M};{d:%d/%m/%Y;%H:%M};5" for a, d in zip(ARRIVALS, DEPARTURES, strict=True)]
    assert_times(read("\n".join([f"{header};kWh", *rows])))


@pytest.mark.parametrize("form", ["%H:%M", "%I:%M %p", "%H.%M", "%Hh%M", "%H%M", "%H%M%S", "%H:%M Uhr"])
def test_one_date_and_two_times_of_day(read, form):
    columns = {
        "Datum": [arrival.date() for arrival in ARRIVALS],
        "Beginn": [arrival.strftime(form) for arrival in ARRIVALS],
        "Ende": [departure.strftime(form) for departure in DEPARTURES],
        "kWh": ENERGIES,
    }
    sessions = read(as_csv(columns))
    assert_times(sessions)
    assert note(sessions, "put on a later day").rows == (3,)


def test_charging_and_plugging_have_their_own_times(read):
    sessions = read(
        "Charge start,Charge end,Plug in,Plug out,kWh\n"
        "2024-05-14 09:00,2024-05-14 11:00,2024-05-14 08:00,2024-05-14 17:00,14\n"
    )
    row = sessions.table.iloc[0]
    assert (row.arrival.hour, row.departure.hour, row.need, row.power) == (8, 17, 2, 7)


@pytest.mark.parametrize(
    "names",
    [("meterStart", "meterStop"), ("Start value", "Stop value"), ("Zählerstand Beginn", "Zählerstand Ende")],
)
def test_energy_from_meter_readings(read, names):
    first = [45_000, 1_200_000, 46_000]
    last = [reading + round(1000 * energy) for reading, energy in zip(first, ENERGIES, strict=True)]
    sessions = read(as_csv({names[0]: first, names[1]: last, "start": ARRIVALS, "stop": DEPARTURES}))
    assert_times(sessions)
    assert sessions.table["energy"].tolist() == ENERGIES


def test_an_end_of_charging_that_the_stay_outlasts(read):
    sessions = read("Start,Charge end,Duration,kWh\n2024-05-14 08:00,2024-05-14 10:00,6:00:00,14")
    row = sessions.table.iloc[0]
    assert (row.departure.hour, row.need, sessions.columns["charge_end"]) == (14, 2, "Charge end")


def test_ocpi_parking_time_is_idle_time(read):
    sessions = read("start_date_time,total_time,total_parking_time,total_energy\n2024-05-14T08:00Z,4,1.5,10")
    assert sessions.table["need"].tolist() == [2.5]


def test_unknown_language_is_read_by_content(read):
    sessions = read(as_csv({"Vége": DEPARTURES, "Kezdete": ARRIVALS, "Fogyasztás (kWh)": ENERGIES}))
    assert_times(sessions)


def test_a_role_can_be_left_empty(read):
    sessions = read(CLEAN, columns={"need": None})
    assert sessions.table["need"].tolist() == pytest.approx([2.5, 3, 5.5 / 7.4])
    assert "connected" not in sessions.columns


def test_no_header(read):
    roles = {"session": 1, "arrival": 2, "departure": 3, "energy": 4, "power": "5", "need": 6}
    text = CLEAN.partition("\n")[2]
    assert_sample(read(text, columns=roles, layout=Layout(header_row=0)))
    with pytest.raises(ModelError, match=r"header_row=.*--header-row"):
        read(text)


def test_missing_column_names_both_spellings(read):
    text = as_csv({"Start": ARRIVALS, "End": DEPARTURES, "X1": ENERGIES, "X2": POWERS})
    with pytest.raises(ModelError, match=r"'X1', 'X2'.*columns=\{'energy': ...\} \(--column energy=...\)"):
        read(text)
    with pytest.raises(ModelError, match="There is no column 'X3'"):
        read(text, columns={"energy": "X3"})


def test_dates_without_times_are_refused(read):
    with pytest.raises(ModelError, match="--column arrival_time="):
        read(as_csv({"Date": [arrival.date() for arrival in ARRIVALS], "Duration": STAYS, "kWh": ENERGIES}))


def test_plain_duration_shorter_than_the_stay_is_the_charge_time(read):
    columns = {"ID": IDS, "Start": ARRIVALS, "End": DEPARTURES, "kWh": ENERGIES, "kW": POWERS}
    sessions = read(as_csv(columns | {"Duration": NEEDS}))
    assert_sample(sessions)
    assert sessions.columns["need"] == "Duration"
    assert_sample(read(as_csv(columns | {"Idle time": [1.5, 6.5, 0.5]})))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"columns": {"begin": "Start"}}, "keyed by one of session, arrival"),
        ({"units": {"energy": "J"}}, r"--unit energy=.* one of kWh, Wh, MWh, not 'J'"),
        ({"units": {"connected": "min"}}, "no column has that role"),
        ({"date_order": "dym"}, "--date-order"),
        ({"timezone": "Europe/Atlantis"}, "--timezone.*Atlantis"),
        ({"default_power": float("nan")}, "--default-power"),
        ({"layout": {"sheet": "A"}}, "Layout"),
        ({"layout": Layout(sheet="A")}, "CSV, to which .*--sheet"),
    ],
)
def test_bad_options(read, options, words):
    with pytest.raises(ModelError, match=words):
        read(CLEAN, **options)


@pytest.mark.parametrize(
    "field",
    [{"encoding": "rot13"}, {"separator": ";;"}, {"decimal": "x"}, {"header_row": -1}, {"max_megabytes": 0}],
)
def test_bad_layout(field):
    with pytest.raises(ModelError, match="--" + next(iter(field)).replace("_", "-")):
        Layout(**field)
