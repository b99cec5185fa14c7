# Where popdesign runs a sweep. Edit a profile, then:
#
#   popdesign run    sweep.yaml --cluster cluster.yaml --profile slurm   # the driver stays here
#   popdesign submit sweep.yaml --cluster cluster.yaml --profile slurm   # the driver is a job too
#
# Add --dry-run to see the job scripts. Write times as 02:00:00, 90m or 45s, and memory as 2GB.

default: local

profiles:
  local:
    type: local
    # workers: 4                # default: one for each core
    # memory: 2GB               # for each worker; a cell that needs more fails alone
    # cell_timeout: 10m         # in any profile: a cell that takes longer fails alone

  slurm:
    type: slurm                 # sge, lsf, torque and moab take the same settings
    # queue: compute
    # account: my-project
    jobs: 10                    # the most worker jobs at once; one that ends is replaced
    cores: 4                    # for each job, which runs one worker on each
    memory: 4GB                 # for each job
    walltime: 02:00:00          # for each job; longer than the costliest cell
    # driver_memory: 2GB        # for the job that `submit` makes
    # driver_walltime: 24:00:00 # default: walltime. The driver resubmits itself before it ends
    # worker_timeout: 6h        # give up after this long without any worker
    # setup:                    # shell lines that run first in every job
    #   - module load python/3.12
    # python: /path/to/python   # on the nodes; default: the one that runs popdesign here
    # directives:               # more lines for the header, without the #SBATCH
    #   - --constraint=avx2
    # driver_directives: []     # default: the directives, less those that size a job
    # scheduler_interface: eth0 # where the driver listens; default: the address of its host name,
    #                           # unless that is a loopback address
    # worker_interface: ib0     # where workers listen; default: their route to the driver
    # tls: true                 # a new key for each run. Without it, anyone who can reach the
    #                           # driver can run code as you

  pbs:
    type: pbs                   # and every setting of the profile above
    # queue: workq
    # account: my-project
    jobs: 10
    cores: 4
    memory: 4GB
    walltime: 02:00:00

  existing:
    type: existing              # a Dask scheduler that is running, with this version of popdesign
    address: tls://127.0.0.1:8786
    # scheduler_file: scheduler.json    # instead of address
    tls_ca_file: ca.pem
    tls_cert: client.pem
    tls_key: client.key
    # tls: false                # for a scheduler without TLS, at a tcp:// address
