rule simulate:
    """Draw some batches of data sets into data/."""
    input:
        job=f"{ROUND}/simulate-{{job}}.json",
    output:
        f"{ROUND}/simulate-{{job}}.done",
    log:
        f"{ROUND}/simulate-{{job}}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=workspace.job_memory,
        runtime=workspace.job_minutes,
    params:
        countlab=JOB_COMMAND,
    shell:
        "{params.countlab:q} simulate {input.job:q} 2>&1 | tee {log:q} >&2"
