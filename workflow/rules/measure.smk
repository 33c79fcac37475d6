rule gather:
    """Join the summaries into one table of estimates."""
    input:
        plan=PLAN,
        fits=all_fits,
    output:
        estimates=STUDY + "/estimates.csv",
        fits=STUDY + "/fits.csv",
    log:
        STUDY + "/jobs/gather.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=workspace.table_memory,
        runtime=workspace.table_minutes,
    params:
        countlab=JOB_COMMAND,
    shell:
        "{params.countlab:q} tabulate {input.plan:q} gather 2>&1 | tee {log:q} >&2"


rule measure:
    """Measure performance, compare the methods and judge calibration."""
    input:
        plan=PLAN,
        estimates=STUDY + "/estimates.csv",
        fits=STUDY + "/fits.csv",
    output:
        report(STUDY + "/performance.csv", category="{study}"),
        STUDY + "/provenance.json",
        STUDY + "/settings.json",
    log:
        STUDY + "/jobs/measure.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=workspace.table_memory,
        runtime=workspace.table_minutes,
    params:
        countlab=JOB_COMMAND,
    shell:
        "{params.countlab:q} tabulate {input.plan:q} measure 2>&1 | tee {log:q} >&2"
