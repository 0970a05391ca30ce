from rayshard.cli.main import main

main()
