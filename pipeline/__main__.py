from scrflow.pipeline.cli import main

main()
