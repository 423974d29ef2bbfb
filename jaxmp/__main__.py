from jaxmp.cli import main

raise SystemExit(main())
