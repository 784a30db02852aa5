from streamopt.cli.main import run

run()
