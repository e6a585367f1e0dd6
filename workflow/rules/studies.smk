# One rule for each entry of STUDIES, and one that gathers their claims.

for target, (_, inputs) in STUDIES.items():

    rule:
        name:
            target
        input:
            **inputs,
        output:
            study_outputs(target),
        log:
            f"{RESULTS}/logs/{target}.log",
        localrule: True
        conda:
            ENVIRONMENT
        params:
            **study_params(target),
        script:
            "../scripts/study.py"


rule claims:
    input:
        claims_of_studies,
    output:
        RESULTS / "claims.ecsv",
        report(
            RESULTS / "claims.html",
            caption="../captions/claims.rst",
            category="Claims",
            labels={"target": "claims"},
        ),
    log:
        RESULTS / "logs/claims.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        note=escaped_note,
        code=code("claims.py"),
    script:
        "../scripts/claims.py"
