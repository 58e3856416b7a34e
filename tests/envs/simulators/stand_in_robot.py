"""A stand-in for a physical machine. Run this file for the machine, and connect to it with the environment Rail-v0.

The machine is a cart on a rail, in its own process. It runs in real time, has noisy sensors, and takes one client.
It writes everything that it receives to a file.
"""

import json
import socket
import sys
import threading
import time

import gymnasium
import numpy as np
from gymnasium.spaces import Box

PERIOD = 0.01
STEPS = 12  # An episode's length.
HELPED_STEPS, HELP = (4, 5), 1.5  # A person takes over at these steps of each episode, with this action.


def serve(connection, record):
    noise, place, step = np.random.default_rng(), 0.0, 0
    with connection, connection.makefile("rw", buffering=1) as lines:
        lines.write('"ready"\n')
        for line in lines:
            action, info = json.loads(line), {}
            if action is None:
                record("reset")
                place, step = noise.uniform(-1, 1), 0
            else:
                step += 1
                if step in HELPED_STEPS:
                    info = {"intervene_action": [HELP]}
                taken = info.get("intervene_action", action)[0]
                record("step", sent=action[0], taken=taken, step=step)
                time.sleep(PERIOD - time.time() % PERIOD)
                place += PERIOD * taken
            lines.write(json.dumps([[place + noise.normal(0, 1e-3), step, 1], -abs(place), info]) + "\n")


def run_machine(path):
    with socket.create_server(("127.0.0.1", 0)) as server, open(path, "w", buffering=1) as log:

        def record(event, **facts):
            log.write(json.dumps({"event": event, "time": time.time(), **facts}) + "\n")

        print(server.getsockname()[1], flush=True)
        client = None
        while True:
            connection, _ = server.accept()
            if client:
                client.join(0.5)  # The last client may have only just left.
            if client and client.is_alive():
                record("refused")
                connection.close()
            else:
                record("connect")
                client = threading.Thread(target=serve, args=(connection, record), daemon=True)
                client.start()


class Rail(gymnasium.Env):
    action_space, observation_space = Box(-2, 2, (1,)), Box(-np.inf, np.inf, (3,))

    def __init__(self, port, says_so=False, breaks_at=0):
        self.metadata = {"render_modes": [], "robot": says_so}
        self._steps_to_break = breaks_at
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._lines = self._socket.makefile("rw", buffering=1)
        if not self._lines.readline():
            raise ConnectionRefusedError("the machine has another client")

    def _ask(self, action):
        self._lines.write(json.dumps(action) + "\n")
        observation, reward, info = json.loads(self._lines.readline())
        return np.float32(observation), reward, info

    def reset(self, *, seed=None, options=None):
        return self._ask(None)[0], {}

    def step(self, action):
        self._steps_to_break -= 1
        if self._steps_to_break == 0:
            raise ConnectionResetError("the cable was pulled")
        observation, reward, info = self._ask(action.tolist())
        return observation, reward, False, False, info

    def close(self):
        self._lines.close()
        self._socket.close()


if __name__ == "__main__":
    run_machine(sys.argv[1])
else:
    gymnasium.register("Rail-v0", Rail, max_episode_steps=STEPS)
