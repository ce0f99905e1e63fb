from fringetrack.cli.main import main

main(prog_name="fringetrack")
