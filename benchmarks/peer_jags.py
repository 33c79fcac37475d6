"""The four regression models in JAGS, through its command line. Its conjugate steps want the centred form."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

WARMUP = 500
GROUPS = """
mu_beta ~ dmnorm(zero, mean_precision)
Q ~ dwish(S0, nu)
{covariance} <- inverse(Q)
for (g in 1:groups) {{ beta[g, 1:size] ~ dmnorm(mu_beta, Q) }}
"""
ROWS = "for (i in 1:rows) {{ log(rate[i]) <- inprod(X[i, ], {coefs}) + offset[i]{rest} }}"
MODELS = {
    "ztp": GROUPS.format(covariance="Sigma")
    + ROWS.format(coefs="beta[group[i], ]", rest="\n y[i] ~ dpois(rate[i]) T(1, )"),
    "ztnb": GROUPS.format(covariance="Sigma")
    + "alpha ~ dgamma(a, b)\n"
    + ROWS.format(
        coefs="beta[group[i], ]", rest="\n y[i] ~ dnegbin(alpha / (alpha + rate[i]), alpha) T(1, )"
    ),
    "zip_nested": GROUPS.format(covariance="Sigma_beta")
    + """
for (g in 1:groups) {
  Q_alpha[1:size, 1:size, g] ~ dwish(S0, nu)
  Sigma_alpha[g, 1:size, 1:size] <- inverse(Q_alpha[, , g])
}
for (s in 1:subgroups) {
  alpha[s, 1:size] ~ dmnorm(beta[parent[s], ], Q_alpha[, , parent[s]])
  p[s] ~ dbeta(p_a, p_b)
}
"""
    + ROWS.format(
        coefs="alpha[subgroup[i], ]", rest="\n z[i] ~ dbern(p[subgroup[i]])\n y[i] ~ dpois(z[i] * rate[i])"
    ),
    "poisson_glmm": """
theta ~ dmnorm(a, theta_precision)
for (k in 1:2) { tau[k] ~ dgamma(precision_shape, precision_rate) }
sigma1 <- 1 / sqrt(tau[1])
sigma2 <- 1 / sqrt(tau[2])
for (g in 1:groups) { beta[g] ~ dnorm(0, tau[1]) }
"""
    + ROWS.format(
        coefs="theta",
        rest=" + beta[group[i]] + gamma[i]\n gamma[i] ~ dnorm(0, tau[2])\n y[i] ~ dpois(rate[i])",
    ),
}


def r_dump(values):
    lines = []
    for name, value in values.items():
        array = np.asarray(value, dtype=float)
        text = f"c({', '.join(map(repr, array.ravel('F').tolist()))})"
        lines.append(
            f"{name} <- " + (f"structure({text}, .Dim = c{array.shape})" if array.ndim > 1 else text)
        )
    return "\n".join(lines) + "\n"


def constants(data, priors):
    design, size = data.design, len(data.design.coefs)
    values = {
        "y": data.y,
        "X": design.X,
        "offset": design.offset,
        "rows": design.rows,
        "size": size,
        **priors,
    }
    values |= {"group": design.group + 1, "groups": len(design.groups), "zero": np.zeros(size)}
    if "R" in priors:
        return values | {"theta_precision": np.linalg.inv(priors["R"])}
    if design.subgroup is not None:
        values |= {"subgroup": design.subgroup + 1, "subgroups": len(design.subgroups)}
        values |= {"parent": design.group_of_subgroup + 1, "z": np.where(data.y > 0, 1, np.nan)}
    return values | {"mean_precision": np.eye(size) / priors["sigma_beta"] ** 2}


def read_chain(folder, model, design, draws):
    values = np.loadtxt(folder / "CODAchain1.txt", usecols=1).reshape(-1, draws)
    names = np.array(
        [line.split()[0].split("[")[0] for line in (folder / "CODAindex.txt").read_text().splitlines()]
    )
    return {
        p.name: values[names == p.name].reshape(*p.shape(design)[::-1], draws).T for p in model.parameters
    }


def build(model, data, priors, centred, draws):
    monitors = "".join(f"monitor {parameter.name}\n" for parameter in model.parameters)
    modules = "load glm\n" if model.name == "poisson_glmm" else ""
    script = f"{modules}model in jags.bug\ndata in data.R\ncompile\nparameters in start.R\ninitialize\n"
    script += f"update {WARMUP}\n{monitors}update {draws}\ncoda *\nexit\n"

    def run_chain(seed):
        start = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {seed}\n'
        table = r_dump(constants(data, priors)).replace("nan", "NA")
        with tempfile.TemporaryDirectory() as name:
            files = {
                "jags.bug": f"model {{\n{MODELS[model.name]}\n}}",
                "data.R": table,
                "start.R": start,
                "script": script,
            }
            for file, text in files.items():
                Path(name, file).write_text(text)
            subprocess.run(["jags", "script"], cwd=name, check=True, capture_output=True)
            return read_chain(Path(name), model, data.design, draws)

    def run(seed, chains):
        drawn = [run_chain(100 * seed + chain) for chain in range(chains)]
        return {name: np.stack([chain[name] for chain in drawn]) for name in drawn[0]}

    return run
