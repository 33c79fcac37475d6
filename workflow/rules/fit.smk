rule compile:
    """Fill the cache of compiled samplers, so that the fit jobs need not each compile them."""
    output:
        f"{ROUND}/compile-{{job}}.done",
    log:
        f"{ROUND}/compile-{{job}}.log",
    priority: 1
    conda:
        ENVIRONMENT
    resources:
        mem_mb=workspace.job_memory,
        runtime=workspace.job_minutes,
        compilers=1,
    params:
        countlab=job_command,
    shell:
        "{params.countlab:q} compile {output:q} 2>&1 | tee {log:q} >&2"


rule fit:
    """Fit, diagnose and summarise some batches, into summaries/ and traces/."""
    input:
        workspace.earlier_jobs,
    output:
        f"{ROUND}/fit-{{job}}.done",
    log:
        f"{ROUND}/fit-{{job}}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=workspace.job_memory,
        runtime=workspace.job_minutes,
    params:
        countlab=job_command,
    shell:
        "{params.countlab:q} fit {output:q} 2>&1 | tee {log:q} >&2"


checkpoint size:
    """Choose the next round of a study that has a target, or that solves."""
    input:
        earlier_fits,
    output:
        f"{STUDY}/jobs/round-{{round}}.json",
    log:
        f"{STUDY}/jobs/round-{{round}}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=workspace.table_memory,
        runtime=workspace.table_minutes,
    params:
        countlab=job_command,
    shell:
        "{params.countlab:q} size {output:q} {wildcards.round} 2>&1 | tee {log:q} >&2"
