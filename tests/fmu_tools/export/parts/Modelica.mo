package Modelica "A few components of our own, under the names that drawn models use"
  package Utilities
    package Streams
      function error
        input String string;
      external "C" ModelicaError(string);
      end error;
    end Streams;
  end Utilities;

  package Blocks
    package Types
      type Init = enumeration(NoInit, InitialState);
      type SimpleController = enumeration(P, PI);
    end Types;

    package Interfaces
      connector RealInput = input Real;
      connector RealOutput = output Real;
    end Interfaces;

    package Continuous
      block FirstOrder
        parameter Real k = 1, T = 1;
        parameter Types.Init initType = Types.Init.NoInit annotation(Evaluate = true);
        Interfaces.RealInput u;
        Interfaces.RealOutput y;
      initial equation
        if initType == Types.Init.InitialState then
          y = 0;
        end if;
      equation
        T*der(y) + y = k*u;
      end FirstOrder;

      block LimPID "A PI controller that does not wind up"
        import Modelica.Blocks.Types.*;
        parameter SimpleController controllerType = SimpleController.PI;
        parameter Init initType = Init.NoInit;
        parameter Real k = 1, Ti = 1, yMax = 1;
        Interfaces.RealInput u_s, u_m;
        Interfaces.RealOutput y;
        Real wish, stored(start = 0, fixed = true);
      equation
        if yMax <= 0 then
          Modelica.Utilities.Streams.error("yMax is " + String(yMax));
        end if;
        wish = k*(u_s - u_m) + (if controllerType == SimpleController.PI then stored else 0);
        y = homotopy(max(-yMax, min(yMax, wish)), wish);
        Ti*der(stored) = k*(u_s - u_m) + y - wish;
      end LimPID;
    end Continuous;
  end Blocks;

  package Mechanics
    package Rotational
      connector Flange
        Real phi;
        flow Real tau;
      end Flange;

      package Components
        partial model Between
          Flange flange_a, flange_b;
        end Between;

        model Fixed
          Flange flange(phi = 0);
        end Fixed;

        model Inertia
          extends Between(flange_a(phi = phi), flange_b(phi = phi));
          parameter Real J;
          Real phi, w = der(phi);
        equation
          J*der(w) = flange_a.tau + flange_b.tau;
        end Inertia;

        model IdealGear
          extends Between;
          parameter Real ratio;
        equation
          flange_a.phi/ratio = flange_b.phi;
          flange_b.tau = -ratio*flange_a.tau;
        end IdealGear;

        model Damper
          extends Between;
          parameter Real d;
          Real twist(stateSelect = StateSelect.prefer) = flange_b.phi - flange_a.phi;
        equation
          flange_b.tau = d*der(twist);
          flange_a.tau = -flange_b.tau;
        end Damper;

        model Clutch
          extends Between;
          Boolean locked;
        equation
          when flange_a.phi > 1 then
            locked = true;
          end when;
          flange_a.tau = if locked then flange_a.phi - flange_b.phi else 0;
          flange_b.tau = -flange_a.tau;
        end Clutch;
      end Components;

      package Sources
        model Torque
          Blocks.Interfaces.RealInput tau;
          Flange flange(tau = -tau);
        end Torque;
      end Sources;

      package Sensors
        model SpeedSensor
          Flange flange(tau = 0);
          Blocks.Interfaces.RealOutput w = der(flange.phi);
        end SpeedSensor;
      end Sensors;
    end Rotational;
  end Mechanics;
  annotation(version = "4.0.0");
end Modelica;
