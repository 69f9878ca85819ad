from uqflow.cli.app import main

main()
