"""The one list of races, by the tables in which the docs show them."""

from races import (
    curves,
    designs,
    factors,
    layers,
    limits,
    long_tables,
    regressions,
    reweighted,
    scale,
    series,
    solves,
)

TABLES = {
    "shapes": solves.SHAPES,
    "options": solves.OPTIONS,
    "shared": solves.SHARED,
    "trends": regressions.RACES,
    "designs": designs.RACES,
    "long tables": long_tables.RACES,
    "limits": limits.RACES,
    "reweighted": reweighted.RACES,
    "curves": curves.RACES,
    "series": series.RACES,
    "factors": factors.RACES,
    "layers": layers.RACES,
    "scale": scale.RACES,
    "few": (*solves.FEW, *factors.FEW, *regressions.FEW, *limits.FEW, *series.FEW),
    "portable": (*solves.PORTABLE, *limits.PORTABLE, *series.PORTABLE),
}
RACES = {race.job: race for table in TABLES.values() for race in table}
