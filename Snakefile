# The workflow is in workflow/, and config/config.yaml lists the studies to run.


include: "workflow/Snakefile"


rule everything:
    default_target: True
    input:
        rules.all.input,
