"""Makes a dense array with TileDB-Py, from a seed and a list of steps, which are methods of `History`."""

import itertools
from pathlib import Path
from random import Random

import tiledb
from dense import queries, schema_files, schemas
from dense.queries import context

# libtiledb orders schemas by their names as text, so the times of an array that evolves all have 13 digits.
CREATED = 10**12
FUTURE = 4 * 10**12
UNEVEN_TIMES = [1, 2, 9, 10, 11, 20, 99, 100, 101, 999, 1000, 30_000, 999_999_999_999]


class History:
    def __init__(self, uri, seed, wanted):
        self.uri = uri
        self.random = Random(seed)
        self.layout = schemas.random_layout(self.random, wanted)
        self.attributes = dict(self.layout["attributes"])
        self.dropped = {}
        self.area = self.layout["area"]
        self.times = []
        self.overlapping_ties = []
        self.log = [str(self.layout)]

        schema = schemas.make_schema(self.layout)
        if wanted.get("hasCurrentDomain"):
            self.area = self.random_box()
            schema.set_current_domain(self.current_domain(schema))
        tiledb.Array.create(uri, schema, ctx=context)
        schema_files.rewrite(uri, CREATED, self.layout["format"], self.layout["hasValidFills"])

    def take_time(self, time):
        self.times.append(time)
        return time

    def next_time(self):
        return self.take_time(max([CREATED, *(time for time in self.times if time < FUTURE)]) + 10)

    def random_box(self):
        """A box in the area. Along some axes it takes all, so that it covers some tiles wholly."""
        random = self.random
        return [
            [low, high] if random.random() < 0.3 else sorted(random.randint(low, high) for _ in range(2))
            for low, high in self.area
        ]

    def write_box(self, time, box):
        self.log.append(f"write {box} at {time}")
        queries.write(
            self.uri, time, box, lambda dtype, shape: schemas.random_cells(self.random, dtype, shape)
        )

    def write(self):
        self.write_box(self.next_time(), self.random_box())

    def write_all(self):
        self.write_box(self.next_time(), self.area)

    def write_speck(self):
        """Writes a box of up to two cells along each axis. Many of these leave a ragged part uncovered."""
        corner = [self.random.randint(low, high) for low, high in self.area]
        box = zip(corner, self.area, strict=True)
        self.write_box(
            self.next_time(), [[low, min(low + self.random.randrange(2), high)] for low, (_, high) in box]
        )

    def write_early(self):
        """Writes at a time with few digits, which may sort one way as text and the other as a number."""
        time = self.random.choice([time for time in UNEVEN_TIMES if time not in self.times])
        self.write_box(self.take_time(time), self.random_box())

    def write_between(self):
        """Writes just before an earlier step, and so perhaps within the times of a merged fragment."""
        time = self.random.choice(
            [time - 3 for time in self.times if time > CREATED and time - 3 not in self.times]
        )
        self.write_box(self.take_time(time), self.random_box())

    def write_in_future(self):
        self.write_box(self.take_time(FUTURE + 10 * len(self.times)), self.random_box())

    def write_tied_apart(self):
        """Writes up to 20 boxes at one time. They touch and share tiles, but no cells."""
        parts = []
        for low, high in self.area:
            cuts = self.random.sample(
                range(low + 1, high + 1), min(high - low, 20 // len(self.area) ** 2 + 1)
            )
            parts.append(
                [[start, stop - 1] for start, stop in itertools.pairwise([low, *sorted(cuts), high + 1])]
            )
        boxes = list(itertools.product(*parts))
        time = self.next_time()
        for box in self.random.sample(boxes, min(len(boxes), 20)):
            self.write_box(time, box)

    def write_tied_overlapping(self):
        """Writes 18 boxes at one time, which is more than libtiledb sorts stably. All share one cell."""
        time = self.next_time()
        self.overlapping_ties.append(time)
        shared = [self.random.randint(low, high) for low, high in self.area]
        for _ in range(18):
            box = zip(self.random_box(), shared, strict=True)
            self.write_box(time, [[min(low, cell), max(high, cell)] for (low, high), cell in box])

    def tidy(self, action, mode, **settings):
        self.log.append(f"{action.__name__} {mode} {settings}")
        settings = {"mode": mode, "amplification": 10**6, "buffer_size": 2**20, **settings}
        config = {f"sm.consolidation.{name}": value for name, value in settings.items()}
        action(self.uri, config=tiledb.Config({**config, "sm.vacuum.mode": mode}), ctx=context)

    def merge(self):
        self.tidy(tiledb.consolidate, "fragments")

    def merge_two(self):
        self.tidy(tiledb.consolidate, "fragments", steps=1, step_min_frags=2, step_max_frags=2)

    def vacuum(self):
        self.tidy(tiledb.vacuum, "fragments")

    def list_commits(self):
        self.tidy(tiledb.consolidate, "commits")

    def vacuum_commits(self):
        self.tidy(tiledb.vacuum, "commits")

    def merge_footers(self):
        self.tidy(tiledb.consolidate, "fragment_meta")

    def uncommit(self):
        """Writes a fragment, and takes its marker away, as if its writer had died."""
        self.write()
        (marker,) = Path(self.uri, "__commits").glob(f"__{self.times[-1]}_*.wrt")
        marker.unlink()
        self.log.append("remove its marker")

    def evolve(self, change, argument):
        evolution = tiledb.ArraySchemaEvolution(context)
        getattr(evolution, change)(argument)
        evolution.timestamp(self.next_time())
        evolution.array_evolve(self.uri)

    def add_attribute(self, name, described):
        self.attributes[name] = described
        self.evolve("add_attribute", schemas.make_attribute(name, described))
        self.log.append(f"add {name} {described} at {self.times[-1]}")

    def add(self):
        self.add_attribute(f"b{len(self.times)}", schemas.random_attribute(self.random, {}))

    def drop(self):
        """Drops the first attribute, so that later fragments number the files of the others anew."""
        name = next(iter(self.attributes))
        self.dropped[name] = self.attributes.pop(name)
        self.evolve("drop_attribute", name)
        self.log.append(f"drop {name} at {self.times[-1]}")

    def add_again(self):
        """Brings back a dropped attribute, with another fill and a filter that does nothing."""
        name, described = self.dropped.popitem()
        self.add_attribute(name, {**described, "fill": 99, "filters": ["none", *described["filters"]]})

    def add_again_as_other_type(self):
        name, described = self.dropped.popitem()
        self.add_attribute(
            name, {**described, "dtype": "int16" if described["dtype"] == "int32" else "int32"}
        )

    def add_again_with_other_filters(self):
        name, described = self.dropped.popitem()
        self.add_attribute(name, {**described, "filters": [*described["filters"], "lz4"]})

    def current_domain(self, schema):
        rectangle = tiledb.NDRectangle(context, schema.domain)
        for axis, (low, high) in enumerate(self.area):
            rectangle.set_range(axis, low, high)
        domain = tiledb.CurrentDomain(context)
        domain.set_ndrectangle(rectangle)
        self.log.append(f"current domain {self.area}")
        return domain

    def grow(self):
        """Widens the current domain, at both ends."""
        self.area = [
            [self.random.randint(least, low), self.random.randint(high, most)]
            for (low, high), (least, most) in zip(self.area, self.layout["area"], strict=True)
        ]
        self.evolve("expand_current_domain", self.current_domain(tiledb.ArraySchema.load(self.uri, context)))


def make(uri, seed, wanted, steps):
    history = History(uri, seed, wanted)
    try:
        for step in steps:
            getattr(history, step)()
    except tiledb.TileDBError as error:
        raise RuntimeError("\n".join(history.log)) from error
    return {
        "area": queries.as_text(history.layout["area"]),
        "times": sorted(history.times),
        "overlappingTies": history.overlapping_ties,
        "log": history.log,
    }
