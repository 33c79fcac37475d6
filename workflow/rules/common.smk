import re

from countlab.runner.workspace import FURTHER_TABLES, Workspace, job_command

workspace = Workspace(config, workflow)

# Studies share their samplers, so one that waits its turn to compile often finds the work done.
workflow.register_resource("compilers", 1)

STUDY = str(workspace.results / "{study}")
REPORT = str(workspace.reports / "{study}")
INDEX = str(workspace.reports / "index.html")
ROUND = f"{STUDY}/jobs/{{round}}"
ENVIRONMENT = "../envs/shell.yaml"


wildcard_constraints:
    study="|".join(map(re.escape, workspace.studies)),
    round=r"\d+",
    job="[0-9a-f]+",


def all_fits(wildcards):
    """Return the files that show every round of a study to be done."""
    return workspace.all_fits(wildcards.study, checkpoints.size.get)


def earlier_fits(wildcards):
    """Return the files that show the rounds before this one to be done."""
    return workspace.finished_rounds(wildcards.study, checkpoints.size.get, int(wildcards.round))
