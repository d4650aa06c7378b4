from lambertloss.cli import main

raise SystemExit(main())
