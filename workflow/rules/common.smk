import re

from snakemake.utils import validate

from countlab.runner.workspace import FURTHER_TABLES, JOB_COMMAND, Workspace

validate(config, "../schemas/config.schema.yaml")

workspace = Workspace(config, workflow)

# Studies share their samplers, so one that waits its turn to compile often finds the work done.
workflow.register_resource("compilers", 1)

RESULTS = workspace.results
REPORTS = workspace.reports
STUDY = f"{RESULTS}/{{study}}"
PLAN = f"{STUDY}/jobs/plan.json"
ROUND = f"{STUDY}/jobs/{{round}}"
ENVIRONMENT = "../envs/shell.yaml"


wildcard_constraints:
    study="|".join(map(re.escape, workspace.studies)),
    round=r"\d+",
    job="[0-9a-f]+",
    key="[0-9a-f]+",


def all_fits(wildcards):
    """Return the files that show every round of a study to be done."""
    return workspace.finished_rounds(wildcards.study, checkpoints.size.get)


def earlier_fits(wildcards):
    """Return the files that show the rounds before this one to be done."""
    return workspace.finished_rounds(wildcards.study, checkpoints.size.get, int(wildcards.round))
