rule draw:
    """Draw a study's figures and write its page."""
    input:
        settings=STUDY + "/settings.json",
        tables=[STUDY + "/estimates.csv", STUDY + "/performance.csv"],
        code=STUDY + "/jobs/report.txt",
    output:
        report(REPORTS + "/{study}/index.html", category="{study}"),
    log:
        STUDY + "/jobs/draw.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=workspace.table_memory,
        runtime=workspace.table_minutes,
    params:
        countlab=JOB_COMMAND,
    shell:
        "{params.countlab:q} report {input.settings:q} {output:q} 2>&1 | tee {log:q} >&2"


rule index:
    """Link every report in the folder."""
    input:
        expand(REPORTS + "/{study}/index.html", study=workspace.studies),
    output:
        REPORTS + "/index.html",
    log:
        ".snakemake/countlab/index.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        countlab=JOB_COMMAND,
    shell:
        "{params.countlab:q} index {output:q} 2>&1 | tee {log:q} >&2"
