package Drawn "Agents from components of the Modelica Standard Library"
  import Modelica.Electrical.Analog;
  import Modelica.Mechanics.{Rotational, Translational};
  import Modelica.Thermal.HeatTransfer;

  partial model Agent
    Modelica.Blocks.Interfaces.RealInput u;
    Modelica.Blocks.Interfaces.RealOutput y;
  end Agent;

  model Motor "A DC motor with a speed sensor"
    extends Agent;
    Analog.Sources.SignalVoltage source;
    Analog.Basic.Resistor resistor(R = 0.5);
    Analog.Basic.Inductor inductor(L = 0.05, i(start = 0, fixed = true));
    Analog.Basic.RotationalEMF emf(k = 0.2);
    Analog.Basic.Ground ground;
    Rotational.Components.Inertia rotor(J = 0.1, phi(fixed = true), w(fixed = true));
    Rotational.Components.Damper bearing(d = 0.02);
    Rotational.Components.Fixed frame;
    Rotational.Sources.ConstantTorque load(tau_constant = 0);
    Rotational.Sensors.SpeedSensor sensor;
  equation
    connect(u, source.v);
    connect(source.p, resistor.p);
    connect(resistor.n, inductor.p);
    connect(inductor.n, emf.p);
    connect(emf.n, source.n);
    connect(source.n, ground.p);
    connect(emf.flange, rotor.flange_a);
    connect(rotor.flange_b, bearing.flange_a);
    connect(bearing.flange_b, frame.flange);
    connect(rotor.flange_b, load.flange);
    connect(rotor.flange_b, sensor.flange);
    connect(sensor.w, y);
  end Motor;

  model Gear "A gear between two inertias"
    extends Agent;
    Rotational.Sources.Torque torque;
    Rotational.Components.Inertia motor(J = 0.1, phi(fixed = true), w(fixed = true));
    Rotational.Components.IdealGear gear(ratio = 3);
    Rotational.Components.Inertia load(J = 2);
    Rotational.Components.Damper damper(d = 1.5);
    Rotational.Components.Fixed frame;
    Rotational.Sensors.SpeedSensor sensor;
  equation
    connect(u, torque.tau);
    connect(torque.flange, motor.flange_a);
    connect(motor.flange_b, gear.flange_a);
    connect(gear.flange_b, load.flange_a);
    connect(load.flange_b, damper.flange_a);
    connect(damper.flange_b, frame.flange);
    connect(motor.flange_b, sensor.flange);
    connect(sensor.w, y);
  end Gear;

  model Mass "A mass on a spring and damper"
    extends Agent;
    Translational.Sources.Force force;
    Translational.Components.Mass mass(m = 2, s(fixed = true), v(fixed = true));
    Translational.Components.SpringDamper mount(c = 8, d = 1);
    Translational.Components.Fixed wall;
    Translational.Sensors.PositionSensor sensor;
  equation
    connect(u, force.f);
    connect(wall.flange, mount.flange_a);
    connect(mount.flange_b, mass.flange_a);
    connect(force.flange, mass.flange_b);
    connect(mass.flange_b, sensor.flange);
    connect(sensor.s, y);
  end Mass;

  model Room "A heated room"
    extends Agent;
    HeatTransfer.Sources.PrescribedHeatFlow heater;
    HeatTransfer.Components.HeatCapacitor air(C = 5e4, T(start = 283.15, fixed = true));
    HeatTransfer.Components.ThermalConductor wall(G = 50);
    HeatTransfer.Sources.FixedTemperature outside(T = 283.15);
    HeatTransfer.Celsius.TemperatureSensor sensor;
  equation
    connect(u, heater.Q_flow);
    connect(heater.port, air.port);
    connect(air.port, wall.port_a);
    connect(wall.port_b, outside.port);
    connect(air.port, sensor.port);
    connect(sensor.T, y);
  end Room;

  model RC
    extends Agent;
    Analog.Sources.SignalVoltage source;
    Analog.Basic.Resistor resistor(R = 1e3);
    Analog.Basic.Capacitor capacitor(C = 1e-3, v(fixed = true));
    Analog.Basic.Ground ground;
    Analog.Sensors.VoltageSensor sensor;
  equation
    connect(u, source.v);
    connect(source.p, resistor.p);
    connect(resistor.n, capacitor.p);
    connect(capacitor.n, source.n);
    connect(source.n, ground.p);
    connect(capacitor.p, sensor.p);
    connect(capacitor.n, sensor.n);
    connect(sensor.v, y);
  end RC;

  model Controlled "A lag under a limited PI controller"
    extends Agent;
    import Modelica.Blocks.Types.{Init, SimpleController};
    Modelica.Blocks.Continuous.LimPID pid(
      controllerType = SimpleController.PI, k = 3, Ti = 0.5, yMax = 5, initType = Init.InitialState);
    Modelica.Blocks.Continuous.FirstOrder plant(k = 2, T = 1.5, initType = Init.InitialState);
  equation
    connect(u, pid.u_s);
    connect(pid.y, plant.u);
    connect(plant.y, pid.u_m);
    connect(plant.y, y);
  end Controlled;
  annotation(uses(Modelica(version = "4.0.0")));
end Drawn;
