rule simulate:
    """Draw some batches of data sets into data/."""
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
        countlab=job_command,
    shell:
        "{params.countlab:q} simulate {output:q} 2>&1 | tee {log:q} >&2"
