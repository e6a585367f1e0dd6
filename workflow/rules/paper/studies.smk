# One rule for each entry of STUDIES, one that fetches Table 1's data, and one that gathers the claims.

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
        localrule: target not in OWN_MOCKS
        conda:
            ENVIRONMENT
        params:
            **study_params(target),
        script:
            "../../scripts/study.py"


rule download_published:
    output:
        "resources/published/{table}.dat",
    log:
        RESULTS / "logs/download/{table}.log",
    wildcard_constraints:
        # Only those that are missing, so that not even --forceall deletes a copy.
        table="|".join(MISSING_TABLES) or "none",
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../../scripts/download_published.py"


rule claims:
    input:
        claims_of_studies,
    output:
        RESULTS / "claims.ecsv",
        report(
            RESULTS / "claims.html",
            caption="../../captions/claims.rst",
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
        "../../scripts/claims.py"
