"""The words that operators use in headers, in lower case and without accents.

English, Dutch, German, French, Spanish, Italian, Portuguese, Danish, Norwegian, Swedish, Finnish, Polish
and Czech share each list. Compounds and regular endings need no entry: `names` takes them apart.
"""

_IDEAS = {
    "start": """start begin beginn beginning aanvang gestart anfang gestartet debut demarrage commence inicio
        inicial iniciado comienzo inizio iniziale avvio comeco initial borjan paborjad pabegynt begynd alku
        aloitus alkoi alkamis poczatek poczatku poczatkowy rozpoczecie rozpoczecia zacatek zacatku
        zahajeni""",
    "end": """end ende stop stopp stopped eind einde gestopt beeindigd beendet fin final finalizacion termino
        fine termine fim conclusao slut slutt sluttet avslut avslutad avsluttet afsluttet loppu lopetus
        paattyi paattymis koniec konca koncowy zakonczenie zakonczenia konec ukonceni arret""",
    "arrive": """arrival arrive arrived plugin pluggedin checkin entry aankomst ingeplugd ankunft eingesteckt
        einsteck angesteckt ansteck arrivee entree llegada entrada arrivo ingresso chegada ankomst saapumis
        przyjazd przyjazdu prijezd""",
    "leave": """departure depart leave plugout pluggedout unplug unplugged checkout disconnect disconnection
        exit vertrek uitgeplugd ontkoppel afgekoppeld losgekoppeld abfahrt ausgesteckt aussteck abgesteckt
        absteck getrennt trennung deconnexion debranchement sortie salida desconexion desconectado partenza
        uscita disconnessione scollegamento saida partida desconexao avreise avgang afgang avresa frakoblet
        frakobling frakoblings utkobling urkoppling urkopplad frankopplad lahto odjazd wyjazd odlaczenie
        odlaczenia rozlaczenia odjezd odpojeni""",
    "connect": """connect connection plugged stay dwell occupied occupancy occupation aangesloten aansluit
        verbonden verbinding connectie gekoppeld verblijf anschluss verbindung verbunden steck belegung
        aufenthalt stand connexion branchement branche conexion conectado estancia connessione collegamento
        permanenza conexao ligacao permanencia tilkoblet tilkobling tilsluttet tilslutning ansluten anslutning
        inkopplad inkoppling kytkenta podlaczenie podlaczenia polaczenia pripojeni""",
    "park": "park parkeer stationnement estacionamiento estacionamento sosta parkering postoj postoju",
    "charge": """charge charging charged recharge laad laden geladen opladen oplaad lade ladung aufladung
        chargement carga recarga cargada carica ricarica caricata carregamento carregada lading ladd laddning
        laddad ladning opladning opladet ladet lataus latauksen ladattu ladowanie ladowania nabijeni""",
    "done": "done finish complete completed completion full klaar voltooid fertig ferdig faerdig",
    "idle": """idle inactive inactivity overstay blocking inactief blockier leerlauf inactivite inactividad
        inattivita inatividade inaktiv bezczynnosci""",
    "date": "date day datum dag tag jour fecha dia data giorno dato paiva paivamaara pvm dzien dt",
    "time": """time timestamp ts tijd tijdstip zeit uhrzeit zeitpunkt zeitstempel heure horodatage temps horaire hora
        horario tiempo ora orario tempo tid tidspunkt tidpunkt klokke klokkeslett klokkeslaet klockslag kl
        aika kello klo czas godzina cas moment""",
    "duration": """duration length elapsed dur duur dauer duree duracion durata duracao varighet varighed
        varaktighet langd kesto trwania dlugosc doba trvani""",
    "energy": """energy consumption consumed usage energie verbruik verbrauch strommenge consommation
        consommee energia consumo consumida energi forbruk forbrug forbrukning kulutus zuzycie energii
        spotreba electricity elektriciteit electricite electricidad elettricita eletricidade""",
    "amount": """volume quantity hoeveelheid menge quantite cantidad quantita quantidade mengde maengde mangd
        ilosc""",
    "delivered": """aktiv actief activa ativa attiva effective effektiv delivered dispensed supplied
        transferred added used active actual net geleverd afgenomen geliefert abgegeben delivree fournie
        suministrada entregada erogata fornecida levert leveret levererad pobrana dostarczona""",
    "power": "power pmax vermogen leistung puissance potencia potenza effekt teho moc mocy vykon",
    "meter": """meter reading register odometer meterstand tellerstand zahler zaehler zahlerstand zaehlerstand
        compteur index releve contador lectura contatore lettura leitura maler malerstand matare
        matarstallning mittari licznik""",
    "session": """session transaction txn tx cdr event record sessie transactie beurt sitzung vorgang
        transaktion sesion transaccion sessione transazione sessao transacao okt sesjon transaksjon istunto
        tapahtuma sesja sesji transakcja transakcji relace transakce""",
    "id": """id uuid guid identifier number no nr num ref reference code key nummer kenmerk kennung numero
        identifiant identificador identificativo codigo codice tunnus numer identyfikator cislo
        azonosito""",
    "created": """created creation erstellt aangemaakt cree creado creato criado opprettet skapad oprettet
        utworzono""",
    "value": "value wert waarde valeur valor valore verdi",
    "rate": "rate speed",
    "grid": "grid netz reseau billed",
    "need": "need",
    "object": "object objekt",
    "zone": """timezone tz zone offset tijdzone zeitzone fuseau huso zona fuso tidssone tidszone tidszon
        aikavyohyke strefa versatz verschiebung decalage""",
    "utc": "utc gmt",
    "local": "local locale lokal lokaal lokalny",
    "unit": "unit uom eenheid einheit unite unidad unita unidade enhet enhed yksikko jednostka",
    "total": """total totals subtotal sum totaal subtotaal som gesamt summe zwischensumme insgesamt totale
        totaux somme suma soma totalt summa ialt yhteensa razem calkowity lacznie celkem""",
    "max": """max maximum maximal peak piek maximaal spitze maxi crete maxima pico massima picco maks maksimal
        topp maksymalna szczytowa""",
    "mean": """average avg mean gemiddeld gem durchschnitt durchschnittlich mittlere moyenne media medio
        promedio snitt gjennomsnitt gennemsnit medel keski srednia""",
    "charger": """station point chargepoint loadpoint charger evse box wallbox cp paal punt saule saeule punkt borne
        punto cargador estacion colonnina stazione posto carregador stasjon lader laddare stacja stacji""",
    "site": """site location garage facility depot carpark locatie standort emplacement lieu ubicacion emplazamiento
        sito luogo lokasjon anlegg plats sijainti lokalizacja lokalita""",
    "address": "address adres adresse direccion indirizzo endereco adress osoite adresa",
    "name": "name naam nom nombre nome navn namn nimi nazwa nazev",
    # Something that has an identifier, and perhaps a rating, of its own. So have chargers and sites.
    "thing": """connector port socket outlet space cluster prise conector presa rated nominal""",
    "user": """user customer driver card token rfid auth account contract vehicle car ev operator pas klant gebruiker
        voertuig karte kunde nutzer benutzer fahrzeug client utilisateur carte badge vehicule usuario cliente tarjeta
        vehiculo utente tessera veicolo utilizador cartao veiculo bruker bruger anvandare kort karta klient""",
    # Not a measurement of what happened in the session.
    "other": """kvar kvarh reactiva reativa reattiva blind bierna preq req contratada souscrite cost price fee
        tariff tax vat revenue payment paid invoice currency eur euro usd gbp chf nok sek dkk pln kr per pct
        percent soc battery capacity requested request estimated expected planned scheduled target desired
        available remaining limit reserved reservation booking updated modified exported imported saving ghg
        co2 gasoline solar green loss discharge discharged reactive offpeak km mile range voltage current type
        status reason method mode week weekday weekend month year kosten prijs tarief btw bedrag factuur maand
        preis betrag tarif gebuhr mwst rechnung akku batterie kapazitat geplant monat cout prix montant tva
        facture prevue mois coste costo precio importe tarifa iva bateria prezzo importo tariffa custo preco
        pris kostnad belop moms mva hinta koszt cena oplata kwota""",
    "filler": """of the at on by and el la le les l del della di da dos das der des den het en et y e i z na
        av af for grand iso unix epoch yyyy yy dd jjjj tt aaaa jj""",
}

# These say which end of the stay is meant only as the first or last word: "Data do", not "Data do início".
_EDGES = {
    "from": "from in van vanaf von ab de du desde dal dalle fra fran od",
    "to": "to until out tot bis a au hasta al alle ate til till do",
}

_UNITS = {
    "kWh": "kwh kilowatthour kilowatthours kilowattuur kilowattstunden kwt",
    "Wh": "wh watthour watthours wattuur wattstunden",
    "MWh": "mwh",
    "kW": "kw kilowatt",
    "MW": "mw",
    "W": "w watt watts",
    "h": """h hh hr hrs hour hours u uur uren std stunde stunden heures horas ore t tim timer timme timmar
        tuntia godz godzin godziny godzinach hod""",
    "min": """m mm mn min mins minute minutes minuut minuten minutos minuti minutter minuter minut minuty
        minutach""",
    "s": """s ss sec secs second seconds seconden sekunden secondes seg segundos secondi sekunder sekund
        sekundy""",
    "ms": "ms millis milliseconds",
    "us": "μs micros microseconds",
    "ns": "ns nanos nanoseconds",
    "d": "d j days dagen tage jours dias giorni dager dage dagar dni",
}

# Inside a duration these are units. In a header they more often mean a date or a time of day.
_SPAN_UNITS = {
    "d": "day dag tag jour dia giorno dzien",
    "h": "heure hora ora time godzina",
    "min": "minuto",
    "s": "sek",
}
# The columns that a date or a time may be spread over.
_PARTS = {
    "year": "year yr yyyy jaar jahr annee an ano anno ar aar vuosi rok",
    "month": "month mon maand monat mois mes mese maned maaned manad kuukausi miesiac mesic",
    "day": "day dd dag tag jour dia giorno paiva dzien den",
    "hour": "hour hours hr hh uur uren stunde stunden heure heures hora horas ora ore time timme tunti godzina hodina",
    "minute": "minute minutes min minuut minuten minuto minutos minuti minutt minut minuutti minuta",
    "second": "second seconds sec seconde seconden secondes sekunde sekunden segundo secondo sekund sekunti sekunda",
}
_ENDINGS = "s n e a i o u y d t en es er et ed te ing"


def _by_word(meanings: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, words in meanings.items() for word in words.split()}


IDEAS = _by_word(_IDEAS)
EDGE_WORDS = _by_word(_EDGES)
UNIT_WORDS = _by_word(_UNITS)
SPAN_WORDS = UNIT_WORDS | _by_word(_SPAN_UNITS)
PART_WORDS = _by_word(_PARTS)
ENDINGS = frozenset(_ENDINGS.split())
