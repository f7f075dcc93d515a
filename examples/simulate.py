"""Simulate a shop's visitors and a city's riders, and write what their owners would export."""

import csv
from collections import Counter
from itertools import pairwise, product
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
HOST = "https://www.example.com"
MENU = ["/", "/tents", "/packs", "/blog", "/cart"]
# A page's share of the entries, the chance of leaving from it, and the links in its text.
PAGES = {
    "/": (40, 0.25, ["/tents/dome", "/blog/first-hike", "/about"]),
    "/tents": (8, 0.2, ["/tents/dome", "/tents/tunnel", "/tents/tarp"]),
    "/packs": (5, 0.2, ["/packs/day", "/packs/trek"]),
    "/tents/dome": (6, 0.35, ["/tents/tunnel", "/cart", "/shipping"]),
    "/tents/tunnel": (3, 0.35, ["/tents/dome", "/cart", "/shipping"]),
    "/tents/tarp": (2, 0.4, ["/blog/tarp-pitches", "/cart"]),
    "/packs/day": (3, 0.35, ["/packs/trek", "/cart"]),
    "/packs/trek": (2, 0.35, ["/packs/day", "/cart", "/shipping"]),
    "/blog": (3, 0.3, ["/blog/first-hike", "/blog/tarp-pitches"]),
    "/blog/first-hike": (18, 0.65, ["/packs/day", "/tents/dome"]),
    "/blog/tarp-pitches": (9, 0.65, ["/tents/tarp"]),
    "/about": (0.5, 0.5, ["/shipping"]),
    "/shipping": (0.5, 0.4, ["/cart"]),
    "/cart": (0, 0.3, ["/checkout", "/shipping"]),
    "/checkout": (0, 0.9, []),
}
# Kilometres east and north of the centre, homes, and jobs.
STATIONS = {
    "Central": (0, 0, 3, 12),
    "Market": (-1.3, 0.4, 4, 7),
    "Museum": (1.2, -0.5, 3, 5),
    "Old Town": (0.3, 1.4, 5, 4),
    "Harbour": (-0.6, -1.9, 2, 6),
    "University": (3.1, 0.3, 5, 7),
    "Hospital": (-3.2, 1.2, 3, 5),
    "Stadium": (1.0, 3.4, 4, 1),
    "Riverside": (-1.8, -3.6, 6, 1),
    "Mill Lane": (5.2, -0.9, 6, 2),
    "Westgate": (-5.4, 0.6, 7, 2),
    "Northfield": (0.2, 5.5, 8, 1),
    "Lakeside": (-7.3, 2.3, 5, 1),
    "Airport": (8.4, -2.8, 2, 4),
}
LINES = [
    [
        "Lakeside",
        "Westgate",
        "Hospital",
        "Market",
        "Central",
        "Museum",
        "University",
        "Mill Lane",
        "Airport",
    ],
    ["Northfield", "Stadium", "Old Town", "Central", "Harbour", "Riverside"],
]
ROUTES = {
    "4": ["Harbour", "Fish Market", "Central", "Library", "School", "Clinic", "Northfield"],
    "9": ["Westgate", "Baths", "Market", "Central", "Museum", "Park", "University", "Mill Lane"],
}
LOOP = ["Central", "Market", "Old Town", "Library", "Museum", "Central"]


def write(name, rows, above=""):
    (HERE / name).parent.mkdir(exist_ok=True)
    with (HERE / name).open("w", newline="") as file:
        file.write(above)
        csv.writer(file, lineterminator="\n").writerows(rows)


def write_counts(name, header, counts):
    write(name, [header, *((*pair, n) for pair, n in sorted(counts.items()) if n)])


def site(random):
    links = {}
    for page, (_, _, in_text) in PAGES.items():
        appeal = dict.fromkeys(MENU, 1.0) | dict.fromkeys(in_text, 5.0)
        links[page] = {to: x * random.lognormal(0, 0.5) for to, x in appeal.items() if to != page}

    def draw(weights):
        return str(
            random.choice(list(weights), p=np.divide([*weights.values()], sum(weights.values())))
        )

    visits = [[draw({page: x[0] for page, x in PAGES.items()})] for _ in range(20_000)]
    for visit in visits:
        while random.random() > PAGES[visit[-1]][1]:
            visit.append(draw(links[visit[-1]]))

    crawl = [("Type", "Source", "Destination", "Link Position")]
    for page, targets in links.items():
        for to in targets:
            position = "Content" if to in PAGES[page][2] else "Navigation"
            crawl.append(("Hyperlink", HOST + page, HOST + to, position))
        crawl.append(("Image", HOST + page, f"{HOST}/logo.png", "Header"))
    write("site/crawl.csv", crawl)
    views = Counter(page for visit in visits for page in visit)
    entries, exits = (Counter(visit[end] for visit in visits) for end in (0, -1))
    rows = [(page, n, entries[page], exits[page]) for page, n in views.most_common()]
    total = ("Total", views.total(), len(visits), len(visits))
    header = ("Page path", "Views", "Entrances", "Exits")
    write(
        "site/pages.csv", [header, *rows, total], above="# Pages and screens\n# 1 to 31 March\n\n"
    )
    for name, some in (("clicks", visits[:600]), ("truth", visits)):
        clicks = Counter(pair for visit in some for pair in pairwise(visit))
        write_counts(f"site/{name}.csv", ("src", "dst", "count"), clicks)
    site_by_day(visits, random)


def site_by_day(visits, random):
    """Give each visit a day. Each page has good days and bad ones, as campaigns come and go."""
    days = [f"2026-03-{day:02}" for day in range(1, 32)]
    appeal = {page: random.lognormal(0, 1, len(days)) for page in PAGES}
    views, entries, exits = Counter(), Counter(), Counter()
    for visit in visits:
        chances = np.prod([appeal[page] for page in dict.fromkeys(visit)], axis=0)
        day = str(random.choice(days, p=chances / chances.sum()))
        views.update((day, page) for page in visit)
        entries[day, visit[0]] += 1
        exits[day, visit[-1]] += 1
    rows = [(*key, n, entries[key], exits[key]) for key, n in sorted(views.items())]
    write("site/pages_by_day.csv", [("Date", "Page path", "Views", "Entrances", "Exits"), *rows])


def metro(random):
    east, north, homes, jobs = np.transpose(list(STATIONS.values()))
    km = np.hypot(east[:, None] - east, north[:, None] - north)
    rates = np.outer(homes, jobs) * np.exp(-0.25 * km) * random.lognormal(0, 0.3, km.shape)
    np.fill_diagonal(rates, 0)
    trips = random.poisson(60_000 * rates / rates.sum())
    print(f"The mean trip is {np.average(km, weights=trips):.2f} km.")
    places = np.round(50 + north / 111.2, 4), np.round(10 + east / 71.5, 4)
    rows = zip(STATIONS, trips.sum(axis=1), trips.sum(axis=0), *places, strict=True)
    write("metro/stations.csv", [("Station", "Entries", "Exits", "Latitude", "Longitude"), *rows])
    pairs = [(a, b) for a in STATIONS for b in STATIONS]
    for name, counts in (("survey", random.binomial(trips, 0.01)), ("truth", trips)):
        by_pair = dict(zip(pairs, counts.ravel(), strict=True))
        write_counts(f"metro/{name}.csv", ("src", "dst", "count"), by_pair)
    write("metro/track.csv", [("src", "dst"), *(x for line in LINES for x in pairwise(line))])
    metro_by_hour(trips, random)


def metro_by_hour(trips, random):
    """Give each trip an hour. Each station draws its visitors at a time of its own."""
    hours = np.arange(6, 23)
    usual = 1 + 3 * np.exp(-((hours - 8) ** 2) / 2) + 2 * np.exp(-((hours - 17.5) ** 2) / 3)
    peaks = random.uniform(6, 22, (len(STATIONS), 1))
    chances = usual * (1 + 8 * np.exp(-((hours - peaks) ** 2) / 4))
    by_hour = random.multinomial(trips, chances / chances.sum(axis=1, keepdims=True))
    for name, axis in (("entries", 1), ("exits", 0)):
        rows = ((f"{hour}:00", *x) for hour, x in zip(hours, by_hour.sum(axis).T, strict=True))
        write(f"metro/{name}_by_hour.csv", [("Hour", *STATIONS), *rows])


def bus(random):
    """Write the means of 20 days. The counters miss some riders, and more of those who leave."""
    runs = {("C", "loop"): LOOP}
    for route, stops in ROUTES.items():
        runs |= {(route, "out"): stops, (route, "in"): stops[::-1]}
    counts = [("route", "direction", "period", "stop_sequence", "stop", "ons", "offs")]
    truth = Counter()
    for (run, stops), period in product(sorted(runs.items()), ("am", "midday", "pm")):
        place = np.arange(len(stops))
        size = random.lognormal(0, 0.6, (2, len(stops))) * [1 + 2 * (x == "Central") for x in stops]
        rates = np.triu(np.outer(*size) * np.exp(-0.2 * (place - place[:, None])), 1)
        rates *= random.lognormal(0, 0.3, rates.shape) * np.not_equal.outer(stops, stops)
        trips = random.poisson(3000 * rates / rates.sum())
        ons, offs = (
            np.round(trips.sum(axis) * random.uniform(least, 1, len(stops)) / 20, 1)
            for axis, least in ((1, 0.9), (0, 0.75))
        )
        counts += [(*run, period, k + 1, stops[k], ons[k], offs[k]) for k in place]
        for a, b in zip(*np.nonzero(trips), strict=True):
            truth[stops[a], stops[b]] += trips[a, b]
    write("bus/counts.csv", counts)
    write_counts("bus/truth.csv", ("src", "dst", "count"), {k: x / 20 for k, x in truth.items()})


def zones():
    names = list(STATIONS)[:6]
    east, north, homes, jobs = np.transpose([STATIONS[x] for x in names])
    minutes = np.round(3 + 4 * np.hypot(east[:, None] - east, north[:, None] - north), 1)
    rows = zip(names, (500 * homes).astype(int), (280 * jobs).astype(int), strict=True)
    write("zones/ends.csv", [("zone", "productions", "attractions"), *rows])
    write("zones/minutes.csv", [("", *names), *zip(names, *minutes.T, strict=True)])


if __name__ == "__main__":
    site(np.random.default_rng(0))
    metro(np.random.default_rng(0))
    bus(np.random.default_rng(0))
    zones()
