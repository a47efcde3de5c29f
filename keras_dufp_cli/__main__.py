from keras_dufp_cli.main import main

raise SystemExit(main())
