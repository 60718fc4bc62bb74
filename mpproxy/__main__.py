from mpproxy.cli.main import main

main()
