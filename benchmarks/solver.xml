<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="solver" guid="{b7d41e06-93ac-4f25-8a70-c15e2f9d6a38}" description="A vehicle or a lag, with a solver that charges for simulated time">
  <CoSimulation modelIdentifier="solver" canHandleVariableCommunicationStepSize="true" canNotUseMemoryManagementFunctions="true">
    <SourceFiles><File name="solver.c"/></SourceFiles>
  </CoSimulation>
  <ModelVariables>
    <ScalarVariable name="u" valueReference="0" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="y" valueReference="1" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="c" valueReference="2" causality="parameter" variability="fixed" description="Quadratic drag"><Real start="1"/></ScalarVariable>
    <ScalarVariable name="w" valueReference="3" causality="parameter" variability="fixed" description="Constant load"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="v0" valueReference="4" causality="parameter" variability="fixed" description="Start value"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="work" valueReference="5" causality="parameter" variability="fixed" description="Square roots added to each evaluation of the derivative"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="d" valueReference="6" causality="parameter" variability="fixed" description="Linear damping"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="b" valueReference="7" causality="parameter" variability="fixed" description="Gain of the input"><Real start="1"/></ScalarVariable>
    <ScalarVariable name="noise" valueReference="8" causality="parameter" variability="fixed" description="Amplitude of uniform noise on the output"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="seed" valueReference="9" causality="parameter" variability="fixed" description="Seeds the noise, and names the agent in the ledger"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="tolerance" valueReference="10" causality="parameter" variability="fixed" description="Relative and absolute, of the error-controlled solver"><Real start="1e-11"/></ScalarVariable>
    <ScalarVariable name="inner_step" valueReference="11" causality="parameter" variability="fixed" description="Above zero, the step of the fixed-step solver"><Real start="0"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="2" dependencies=""/></Outputs>
    <InitialUnknowns><Unknown index="2" dependencies="5 9 10"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
