from ucbros_bench.cli import main

main()
