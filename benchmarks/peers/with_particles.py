"""One bootstrap filter of the `particles` package for each line of input. It prints CPU seconds and log evidence."""

import sys
import time

import numpy as np
import particles
from particles import state_space_models


def main() -> None:
    y, model = np.load(sys.argv[1]), state_space_models.StochVol(mu=-1.0, rho=0.95, sigma=0.2)
    np.random.seed(1)
    for line in sys.stdin:
        steps = state_space_models.Bootstrap(ssm=model, data=y)
        run = particles.SMC(fk=steps, N=int(line), resampling="systematic", ESSrmin=0.5, collect="off")
        started = time.process_time()
        run.run()
        print(time.process_time() - started, run.logLt, flush=True)


if __name__ == "__main__":
    main()
