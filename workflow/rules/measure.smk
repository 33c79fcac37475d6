rule gather:
    """Join the summaries into one table of estimates."""
    input:
        plan=PLAN,
        fits=all_fits,
    output:
        estimates=f"{STUDY}/estimates.csv",
        fits=f"{STUDY}/fits.csv",
    log:
        f"{STUDY}/jobs/gather.log",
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
        estimates=f"{STUDY}/estimates.csv",
        fits=f"{STUDY}/fits.csv",
    output:
        report(f"{STUDY}/performance.csv", category="{study}"),
        f"{STUDY}/provenance.json",
        f"{STUDY}/settings.json",
    log:
        f"{STUDY}/jobs/measure.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=workspace.table_memory,
        runtime=workspace.table_minutes,
    params:
        countlab=JOB_COMMAND,
    shell:
        "{params.countlab:q} tabulate {input.plan:q} measure 2>&1 | tee {log:q} >&2"
