# Databricks notebook source
# MAGIC %md
# MAGIC # ChoiceRank: from traffic at nodes to traffic on edges
# MAGIC
# MAGIC Install the wheel on the compute first, or run `%pip install /Volumes/<path of the wheel>`.
# MAGIC
# MAGIC Inputs and the output are volume paths (`/Volumes/catalog/schema/volume/...`) or tables
# MAGIC (`table:catalog.schema.name`). With no inputs, the notebook fits US flights of 2008.
# MAGIC
# MAGIC Entries and exits, `structure` and a sample each make the answer better. The output
# MAGIC says which to add next. If the traffic has a date or an hour, do not sum it away: name
# MAGIC that column as `by`.

# COMMAND ----------

dbutils.widgets.text("edges", "", "Edges")
dbutils.widgets.text("vertices", "", "Vertices, with their traffic")
# A column that is left empty is found by its usual name.
COLUMNS = {
    "src_column": "Edges' column of sources",
    "dst_column": "Edges' column of targets",
    "weight_column": "Edges' column of weights",
    "cost_column": "Edges' column of costs",
    "id_column": "Vertices' column of ids",
    "name_column": "Vertices' column of names",
    "traffic_in_column": "Column of arrivals",
    "traffic_out_column": "Column of departures",
    "traffic_column": "Or one column for both, such as views",
    "entries_column": "Column of entries (if traffic is views)",
    "exits_column": "Column of exits (likewise)",
    "latitude_column": "Column of latitudes",
    "longitude_column": "Column of longitudes",
    "sample_columns": "Sample's source, target and count, by commas",
}
for name, label in COLUMNS.items():
    dbutils.widgets.text(name, "", label)
dbutils.widgets.text("by", "", "Columns such as hour, to fit each part (optional)")
dbutils.widgets.text("sample", "", "Some observed transitions (optional)")
dbutils.widgets.dropdown("structure", "false", ["false", "true"])
dbutils.widgets.text("node", "", "A node to look up (optional)")
dbutils.widgets.text("report", "", "HTML file in a volume (optional)")
dbutils.widgets.text("output", "", "Output (optional)")
dbutils.widgets.text("scratch", "", "Scratch folder in a volume")
dbutils.widgets.dropdown("engine", "auto", ["auto", "graphframes", "sql", "blocks", "local"])
dbutils.widgets.dropdown("overwrite", "false", ["false", "true"])

# COMMAND ----------

import json
import logging

from choicerank_spark import fit
from choicerank_spark.demo import flights

logging.basicConfig(format="%(message)s")
logging.getLogger("choicerank_spark").setLevel(logging.INFO)

vertices, edges = dbutils.widgets.get("vertices"), dbutils.widgets.get("edges")
if not vertices and not edges:
    vertices, edges = flights(spark)

optional = ("output", "scratch", "sample", "by", *COLUMNS)
model = fit(
    vertices or None,
    edges or None,
    spark=spark,
    **{name: dbutils.widgets.get(name) or None for name in optional},
    **{name: dbutils.widgets.get(name) == "true" for name in ("structure", "overwrite")},
    engine=dbutils.widgets.get("engine"),
    count_interval=0.9,
)

# COMMAND ----------

# MAGIC %md ## The busiest edges, and how far to trust them

# COMMAND ----------

busiest = model.look_up()
displayHTML(busiest._repr_html_())

# COMMAND ----------

# MAGIC %md ## Where one node's traffic comes from, and where it goes

# COMMAND ----------

node = dbutils.widgets.get("node") or busiest.edges[0]["src"]
displayHTML(model.look_up(node)._repr_html_())

# COMMAND ----------

# MAGIC %md ## The edges as a table, and a report to send on

# COMMAND ----------

display(model.edges.orderBy("expected_count", ascending=False).limit(1000))
if model.edges_by is not None:  # the flows of each part
    display(model.edges_by.orderBy("expected_count", ascending=False).limit(1000))
if dbutils.widgets.get("report"):
    model.to_report(dbutils.widgets.get("report"), overwrite=True)

# COMMAND ----------

# A job's later tasks can read this value.
facts = ("converged", "rounds", "engine", "sizes", "warnings")
dbutils.notebook.exit(json.dumps({name: model.summary[name] for name in facts}))
