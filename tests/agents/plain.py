"""Every agent's loss and policy again, in plain float64 NumPy, with derivatives by finite differences.

`live` parameters are those that a term's gradient passes through; `fixed` are the same values held constant. Random
draws depend only on their shape, here and, through a fixture, in the agent.
"""

import numpy as np
from scipy import stats

STEP = 1e-5


def normal(*shape):
    return np.random.default_rng([1, *shape]).normal(size=shape).astype(np.float32).astype(float)


def uniform(*shape):
    return np.random.default_rng([2, *shape]).random(shape).astype(np.float32).astype(float)


def integers(high, *shape):
    return np.random.default_rng([3, *shape]).integers(0, high, shape)


def gelu(x):
    return 0.5 * x * (1 + np.tanh(np.sqrt(2 / np.pi) * (x + 0.044715 * x**3)))


def mish(x):
    return x * np.tanh(np.logaddexp(0, x))


def clip(x):
    return np.clip(x, -1, 1)


def mlp(p, *inputs, activation=gelu):
    h = np.hstack([x if np.ndim(x) else np.full((len(inputs[0]), 1), x) for x in inputs])
    for i in range(sum(name.startswith("kernel") and name != "kernel_out" for name in p)):
        h = activation(h @ p[f"kernel_{i}"] + p[f"bias_{i}"])
        if f"scale_{i}" in p:
            h = (h - h.mean(1, keepdims=True)) / np.sqrt(h.var(1, keepdims=True) + 1e-6)
            h = h * p[f"scale_{i}"] + p[f"shift_{i}"]
    return h @ p["kernel_out"] + p["bias_out"] if "kernel_out" in p else h


def value(p, s):
    return mlp(p["MLP_0"], s)[:, 0]


def members(p, *inputs):
    p = p["MLP_0"]
    return np.array([mlp({name: x[k] for name, x in p.items()}, *inputs)[:, 0] for k in range(len(p["bias_out"]))])


def derivative(function, x):
    """Row by row, with the input's dimension last."""
    return np.stack([function(x + e) - function(x - e) for e in STEP * np.eye(x.shape[1])], axis=-1) / (2 * STEP)


def gaussian(p, *inputs, action=None):
    """A draw, or the given action, and its log-density."""
    h = mlp(p["MLP_0"], *inputs)
    mean = h @ p["mean"]["kernel"] + p["mean"]["bias"]
    std = np.exp(np.clip(h @ p["log_std"]["kernel"] + p["log_std"]["bias"], -20, 2))
    u = mean + std * normal(*mean.shape) if action is None else np.arctanh(action)
    log_density = -0.5 * ((u - mean) / std) ** 2 - np.log(std * np.sqrt(2 * np.pi)) + 2 * np.log(np.cosh(u))
    return np.tanh(u), log_density.sum(1)


class Plain:
    def __init__(self, name, config, horizon, live, fixed, targets, state, batch):
        self.name, self.c, self.H, self.live, self.fixed, self.targets = name, config, horizon, live, fixed, targets
        self.state, (self.s, self.a, self.R, self.next_s, self.m, self.w) = state, batch
        self.T = getattr(config, "flow_steps", None) or getattr(config, "diffusion_steps", 1)
        self.window = self.a
        if name == "dqc":
            self.a = self.a[:, : self.a.shape[1] // horizon * (config.policy_chunk or 1)]
        self.z = normal(*self.a.shape)

    def terms(self):
        if self.name == "rql":
            return self.rql()
        if self.name == "dqc":
            return self.dqc()
        own = getattr(self, self.name.removesuffix("_mse").removesuffix("_linex"))()
        return {"critic": (self.w * (self.q(self.live, self.s, self.a) - self.td_target()) ** 2).mean()} | own

    # Shared

    def q(self, p, s, a, time=1.0):
        return members(p["critic"], s, a, *[time] * self.name.startswith(("cgql", "rql")))

    def low(self, qs):
        return qs.mean(0) - self.c.rho * qs.std(0)

    def q_slope(self, p, s, x, time=1.0, through=lambda x: x):
        return derivative(lambda x: self.q(p, s, through(x), time).mean(0), x)

    def td_target(self):
        if self.name in ("ifql", "qgf", "iql"):
            next_value = value(self.fixed["value"], self.next_s)
        else:
            next_a = self.act(self.next_s, self.targets if self.name == "rebrac" else self.fixed)
            next_value = self.low(self.q(self.targets, self.next_s, next_a))
        return self.R + self.c.discount**self.H * self.m * next_value

    def fm(self, name, weights=1):
        t = uniform(len(self.a), 1)
        errors = mlp(self.live[name], self.s, (1 - t) * self.z + t * self.a, t) - (self.a - self.z)
        return (self.w * weights * (errors**2).mean(1)).mean()

    def euler(self, p, s, x):
        for i in range(self.T):
            x = x + mlp(p, s, x, i / self.T) / self.T
        return x

    def ode(self, p, s, z=None):
        return clip(self.euler(p, s, self.z if z is None else z))

    def entropy_terms(self, name, live_log_p, fixed_log_p):
        live, fixed = (np.exp(p["temperature"]["log"]) for p in (self.live, self.fixed))
        target = -self.a.shape[1] / 2
        return {f"{name}_entropy": fixed * live_log_p.mean(), "temperature": live * (-fixed_log_p.mean() - target)}

    def one_step_terms(self, teacher, alpha):
        mu = mlp(self.live["one_step"], self.s, self.z)
        distill = alpha * ((mu - self.ode(self.fixed[teacher], self.s)) ** 2).mean()
        return {"one_step_distill": distill, "one_step_value": -self.q(self.fixed, self.s, clip(mu)).mean()}

    def edited(self, p, flow, s):
        proposal = self.ode(self.fixed[flow], s)
        delta, log_p = gaussian(p["editor"], s, proposal)
        return clip(proposal + self.c.edit_scale * delta), log_p

    def edit_terms(self, flow):
        (a, log_p), (_, fixed_log_p) = self.edited(self.live, flow, self.s), self.edited(self.fixed, flow, self.s)
        return {"editor_value": -self.q(self.fixed, self.s, a).mean()} | self.entropy_terms(
            "editor", log_p, fixed_log_p
        )

    # Adjoint matching

    def sigma(self, t):
        return np.sqrt(2 * (1 - t + 1 / self.T) / (t + 1 / self.T))

    def gap(self, x, t):
        return mlp(self.live["policy"], self.s, x, t) - mlp(self.targets["behaviour"], self.s, x, t)

    def sde(self, p):
        h, noise = 1 / self.T, normal(self.T, *self.a.shape)
        xs = [noise[0]]
        for i in range(self.T - 1):
            drift = 2 * mlp(p["policy"], self.s, xs[i], i * h) - xs[i] / (i * h + h)
            xs.append(xs[i] + h * drift + np.sqrt(h) * self.sigma(i * h) * noise[i + 1])
        return [*xs, xs[-1] + h * mlp(self.targets["behaviour"], self.s, xs[-1], 1 - h)]

    def exact_step(self, i):
        """With the noise that brings the spread around u·x̂ to 1 − u."""
        t, u = max(i, 0.5) / self.T, (i + 1) / self.T
        a = (t / u) * (1 - u) ** 2 / (1 - t) ** 2
        return a, u - a * t, np.sqrt((1 - u) ** 2 - a**2 * (1 - t) ** 2), t

    def exact_matching(self, inv_temp, scale):
        def stepped(p, x, i):
            a, b, *_ = self.exact_step(i)
            return a * x + b * (x + (1 - i / self.T) * mlp(p, self.s, x, i / self.T))

        noise, loss = [*normal(self.T, *self.a.shape), 0], 0
        xs = [noise[0]]
        for i in range(self.T):
            xs.append(stepped(self.fixed["policy"], xs[i], i) + self.exact_step(i)[2] * noise[i + 1])
        g = -inv_temp * self.q_slope(self.targets, self.s, xs[-1], through=clip)
        for i in reversed(range(self.T)):
            g = np.einsum("bij,bi->bj", derivative(lambda x, i=i: stepped(self.targets["behaviour"], x, i), xs[i]), g)
            t, sigma = self.exact_step(i)[3], scale * self.sigma(i / self.T)
            loss += (4 / sigma**2 * (self.gap(xs[i], i / self.T) + scale**2 * (1 - t) / t * g) ** 2).sum(1).mean()
        return {"policy": loss, "behaviour": self.fm("behaviour")}

    def matching(self, inv_temp, scale=1.0):
        if self.c.sde == "exact":
            return self.exact_matching(inv_temp, scale)
        h, xs, loss = 1 / self.T, self.sde(self.fixed), 0
        g = -inv_temp * self.q_slope(self.targets, self.s, xs[-1], through=clip)
        for i in reversed(range(self.T)):
            t, sigma = i * h, scale * self.sigma(i * h)
            jacobian = derivative(lambda x, u=t + h: 2 * mlp(self.targets["behaviour"], self.s, x, u) - x / u, xs[i])
            g = g + h * np.einsum("bij,bi->bj", jacobian, g)
            loss += ((2 * self.gap(xs[i], t) / sigma + sigma * g) ** 2).sum(1).mean()
        return {"policy": loss, "behaviour": self.fm("behaviour")}

    def path_kl(self):
        points = enumerate(self.sde(self.fixed)[:-1])
        return sum(
            2 / self.T * ((self.gap(x, i / self.T) / self.sigma(i / self.T)) ** 2).sum(1).mean() for i, x in points
        )

    def qam(self):
        return self.matching(self.c.inv_temp)

    def qam_fql(self):
        return self.qam() | self.one_step_terms("policy", self.c.fql_alpha)

    def qam_edit(self):
        return self.qam() | self.edit_terms("policy")

    def bam(self):
        xs, h = self.sde(self.live), 1 / self.T
        control = sum(
            2 * (self.gap(xs[i], i * h) ** 2).sum(1).mean() / self.sigma(i * h) ** 2 for i in range(self.T - 1)
        )
        gain = self.c.inv_temp * self.low(self.q(self.fixed, self.s, xs[-1])).mean()
        return {"policy_control": control, "policy_value": -gain, "behaviour": self.fm("behaviour")}

    def trqam(self):
        return self.matching(1.0, scale=1 / np.sqrt(3 * self.state["multiplier"]))

    def sqam(self):
        noise, loss = normal(self.T + 1, *self.a.shape), 0
        end = self.euler(self.fixed["policy"], self.s, noise[0])
        slope = self.q_slope(self.targets, self.s, end, through=clip)
        for j in range(1, self.T + 1):
            t = j / self.T
            sigma = self.sigma(t) / np.sqrt(3 * self.state["multiplier"])
            loss += ((2 * self.gap((1 - t) * noise[j] + t * end, t) / sigma - sigma * t * slope) ** 2).sum(1).mean()
        gap = self.q(self.live, self.s, clip(end)).mean(0) - self.q(self.live, self.s, self.a).mean(0)
        return {
            "policy": loss,
            "behaviour": self.fm("behaviour"),
            "critic_gap": self.c.gap_reg_coef * (self.w * gap).mean(),
        }

    # The baselines

    def fbrac(self):
        gain = self.q(self.fixed, self.s, self.ode(self.live["policy"], self.s)).mean()
        return {"policy_flow": self.fm("policy"), "policy_value": -gain / self.c.alpha}

    def fql(self):
        return {"behaviour": self.fm("behaviour")} | self.one_step_terms("behaviour", self.c.alpha)

    def fawac(self):
        advantage = self.q(self.fixed, self.s, self.a).mean(0) - value(self.fixed["value"], self.s)
        return {
            "value": (self.w * (value(self.live["value"], self.s) - self.td_target()) ** 2).mean(),
            "policy": self.fm("policy", np.minimum(np.exp(self.c.inv_temp * advantage), 100)),
        }

    def cgql(self):
        terms, t = {"behaviour": self.fm("behaviour")}, uniform(len(self.a), 1)
        if self.name == "cgql":
            return terms
        q, y = self.q(self.live, self.s, (1 - t) * self.z + t * self.a, t), self.q(self.targets, self.s, self.a)
        d = self.c.inv_temp * (y - q)
        errors = (q - y) ** 2 if self.name == "cgql_mse" else np.where(d <= 5, np.exp(d) + self.c.inv_temp * q, d)
        return terms | {"critic_noisy": self.c.noisy_coef * (self.w * errors).mean()}

    def schedule(self):
        b = np.array(
            [0, *(1 - np.exp(-0.1 / self.T - 9.9 * (2 * i - 1) / (2 * self.T**2)) for i in range(1, self.T + 1))]
        )
        return b, np.cumprod(1 - b)

    def predicted(self, p, s, x, i):
        angles = 2 * np.pi * np.broadcast_to(i, len(x))[:, None] * p["frequencies"]
        return mlp(p["mlp"], x, s, mlp(p["time_mlp"], np.cos(angles), np.sin(angles), activation=mish), activation=mish)

    def diffusion_terms(self, name, guidance):
        i = 1 + integers(self.T, len(self.a))
        bar = self.schedule()[1][i, None]
        x = np.sqrt(bar) * self.a + np.sqrt(1 - bar) * self.z
        predicted, slope = self.predicted(self.live["policy"], self.s, x, i), self.q_slope(self.targets, self.s, x)
        return {
            name: (self.w * guidance(predicted, slope, bar).mean(1)).mean(),
            "policy_cloning": self.c.alpha * (self.w * ((self.z - predicted) ** 2).mean(1)).mean(),
        }

    def qsm(self):
        return self.diffusion_terms("policy_score", lambda e, slope, bar: (self.c.inv_temp * slope + e) ** 2)

    def dac(self):
        return self.diffusion_terms("policy_guidance", lambda e, slope, bar: np.sqrt(1 - bar) * slope * e)

    def fedit(self):
        return {"behaviour": self.fm("behaviour")} | self.edit_terms("behaviour")

    def dsrl(self):
        qs = self.q(self.fixed, self.s, self.ode(self.targets["behaviour"], self.s))
        (u, log_p), (_, fixed_log_p) = gaussian(self.live["policy"], self.s), gaussian(self.fixed["policy"], self.s)
        return self.entropy_terms("policy", log_p, fixed_log_p) | {
            "behaviour": self.fm("behaviour"),
            "noise_critic": ((members(self.live["noise_critic"], self.s, self.z) - qs) ** 2).mean(),
            "policy_value": -members(self.fixed["noise_critic"], self.s, self.c.noise_scale * u).mean(),
        }

    def expectile(self):
        d = self.low(self.q(self.targets, self.s, self.a)) - value(self.live["value"], self.s)
        return (self.w * np.abs(self.c.kappa - (d < 0)) * d**2).mean()

    def ifql(self):
        return {"value": self.expectile(), "behaviour": self.fm("behaviour")}

    def rebrac(self):
        mu, fixed_mu = (np.tanh(mlp(p["policy"], self.s)) for p in (self.live, self.fixed))
        scale = np.abs(self.low(self.q(self.fixed, self.s, fixed_mu))).mean()
        return {
            "policy_value": -self.low(self.q(self.fixed, self.s, mu)).mean() / scale,
            "policy_cloning": self.c.alpha_actor * (self.w * ((mu - self.a) ** 2).sum(1)).mean(),
        }

    def rlpd(self):
        (a, log_p), (_, fixed_log_p) = gaussian(self.live["policy"], self.s), gaussian(self.fixed["policy"], self.s)
        return self.entropy_terms("policy", log_p, fixed_log_p) | {
            "policy_value": -self.low(self.q(self.fixed, self.s, a)).mean(),
            "policy_cloning": -self.c.bc_alpha
            * (self.w * gaussian(self.live["policy"], self.s, action=self.a)[1]).mean(),
        }

    # Later agents

    def rql(self):
        half, t = len(self.a) // 2, uniform(len(self.a), 1)
        d, x = np.vstack([uniform(half, 1), integers(self.T + 1, half, 1) / self.T]), self.a
        for j in range(self.T):
            x = x - d / self.T * mlp(self.fixed["policy"], self.s, x, 1 - j * d / self.T)
        y = self.R + self.c.discount**self.H * self.m * self.low(self.q(self.targets, self.next_s, self.z, 0.0))
        e, x_t = y - self.q(self.live, self.s, x, 1 - d), (1 - t) * self.z + t * self.a
        delta = np.minimum(1 / self.T, 1 - t)
        ahead = self.q(self.fixed, self.s, x_t + delta * mlp(self.live["policy"], self.s, x_t, t), t + delta)
        return {
            "critic": (self.w * np.abs(self.c.kappa - (e < 0)) * e**2).mean(),
            "policy_cloning": self.c.alpha * self.fm("policy"),
            "policy_value": -(self.w * ahead.mean(0)).mean(),
        }

    def qc(self):
        return {"behaviour": self.fm("behaviour")}

    def qflow(self):
        t, count = uniform(len(self.a), 1), self.c.time_frequencies
        angles = t * 256 ** np.linspace(0, 1, count)
        time = np.hstack([np.sin(angles), np.cos(angles)]) if count else t
        x, u = x_t, _ = (1 - t) * self.z + t * self.a, t
        for _ in range(self.T):
            delta = np.minimum(1 / self.T, 1 - u)
            x, u = x + delta * mlp(self.fixed["policy"], self.s, x, u), u + delta
        error = members(self.live["value"], self.s, x_t, time).mean(0) - self.low(self.q(self.targets, self.s, clip(x)))
        slope = derivative(lambda x: members(self.fixed["value"], self.s, x, time).mean(0), x_t)
        errors = mlp(self.live["policy"], self.s, x_t, t) - (self.a - self.z) - slope / self.c.guidance_lambda
        return {"value": (self.w * error**2).mean(), "policy": (self.w * (errors**2).mean(1)).mean()}

    qgf = ifql

    def iql(self):
        advantage = self.low(self.q(self.fixed, self.s, self.a)) - value(self.fixed["value"], self.s)
        log_p = stats.norm(mlp(self.live["policy"], self.s)).logpdf(self.a).sum(1)
        policy = -(self.w * np.minimum(np.exp(self.c.inv_temp * advantage), 100) * log_p).mean()
        return {"value": self.expectile(), "policy": policy}

    qpilots = qc

    def piloted(self, s, x):
        flow = self.fixed["behaviour"]
        for t in np.arange(self.T) / self.T:
            v = mlp(flow, s, x, t)
            if t > 0:
                g = derivative(
                    lambda x, t=t: self.low(self.q(self.fixed, s, clip(x + (1 - t) * mlp(flow, s, x, t)))), x
                )
                size_of_v, size_of_g = (np.sqrt((u**2).sum(1, keepdims=True)) for u in (v, g))
                v = v + self.c.guidance * size_of_v * g / (size_of_g + 1e-8)
            x = x + v / self.T
        return clip(x)

    def dqc(self):
        y = self.R + self.c.discount**self.H * self.m * value(self.fixed["value"], self.next_s)
        e = members(self.fixed["long_critic"], self.s, self.window) - self.q(self.live, self.s, self.a)
        d = self.low(self.q(self.targets, self.s, self.a)) - value(self.live["value"], self.s)
        return {
            "long_critic": (self.w * (members(self.live["long_critic"], self.s, self.window) - y) ** 2).mean(),
            "critic": (self.w * np.abs(self.c.kappa_d - (e < 0)) * e**2).mean(),
            "value": (self.w * d * (self.c.kappa_b - (d < 0))).mean(),
            "behaviour": self.fm("behaviour"),
        }

    def steered(self, s, x):
        for t in np.arange(self.T) / self.T:
            v = mlp(self.fixed["behaviour"], s, x, t)
            slope = derivative(lambda a: self.low(self.q(self.targets, s, a)), clip(x + (1 - t) * v))
            x = x + (v + self.c.guidance_weight * slope) / self.T
        return clip(x)

    # Acting

    def act(self, s, p):
        if self.name == "ifql":
            return self.best(s, "behaviour", self.c.num_samples, np.min)
        if self.name == "dqc":
            return self.best(s, "behaviour", self.c.best_of_n, lambda qs, _: self.low(qs))
        if self.name == "qpilots":
            return self.piloted(s, self.z)
        if self.name == "qgf":
            n = self.c.best_of_n
            draws = np.array([self.steered(s, z) for z in (normal(n, *self.a.shape) if n > 1 else [self.z])])
            return draws[np.argmax([self.low(self.q(self.targets, s, a)) for a in draws], 0), np.arange(len(s))]
        if getattr(self.c, "best_of_n", 1) > 1:
            return self.best(s, "behaviour" if self.name == "qc" else "policy", self.c.best_of_n, np.mean)
        match self.name:
            case "rql":
                return self.ode(self.targets["policy"], s)
            case "iql":
                return clip(mlp(p["policy"], s))
            case "qam_fql" | "fql":
                return clip(mlp(p["one_step"], s, self.z))
            case "qam_edit" | "fedit":
                return self.edited(p, "policy" if self.name == "qam_edit" else "behaviour", s)[0]
            case "cgql" | "cgql_mse" | "cgql_linex":
                return self.guided(s)
            case "qsm" | "dac":
                return self.denoised(s)
            case "dsrl":
                return self.ode(self.targets["behaviour"], s, self.c.noise_scale * gaussian(p["policy"], s)[0])
            case "rebrac":
                return clip(np.tanh(mlp(p["policy"], s)) + np.clip(self.c.actor_noise * self.z, -0.5, 0.5))
            case "rlpd":
                return gaussian(p["policy"], s)[0]
        return self.ode(p["behaviour" if self.name in ("qam", "bam") and self.c.inv_temp == 0 else "policy"], s)

    def best(self, s, flow, count, over_members):
        draws = np.array([self.ode(self.fixed[flow], s, z) for z in normal(count, *self.a.shape)])
        return draws[np.argmax([over_members(self.q(self.fixed, s, a), 0) for a in draws], 0), np.arange(len(s))]

    def guided(self, s):
        x = self.z
        for t in np.arange(self.T) / self.T:
            v = mlp(self.targets["behaviour"], s, x, t)
            if t > 0:
                slope = self.q_slope(self.fixed, s, x, 1.0 if self.name == "cgql" else t)
                v = v + self.c.guidance_coef * ((1 - t) * self.c.inv_temp * slope + x) / t
            x = x + v / self.T
        return clip(x)

    def denoised(self, s):
        (b, bar), noise = self.schedule(), normal(self.T, *self.a.shape)
        x = noise[0]
        for i in range(self.T, 0, -1):
            e, n = self.predicted(self.fixed["policy"], s, x, i), np.sqrt(b[i]) * noise[i - 1] * (i > 1)
            if self.name == "qsm":
                x = clip((x - b[i] * e / np.sqrt(1 - bar[i])) / np.sqrt(1 - b[i]) + n)
            else:
                finished = clip((x - np.sqrt(1 - bar[i]) * e) / np.sqrt(bar[i]))
                x = (b[i] * np.sqrt(bar[i - 1]) * finished + np.sqrt(1 - b[i]) * (1 - bar[i - 1]) * x) / (
                    1 - bar[i]
                ) + n
        return clip(x)
