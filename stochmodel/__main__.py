from stochmodel.cli.app import main

main()
