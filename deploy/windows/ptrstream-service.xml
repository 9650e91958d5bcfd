<!-- For WinSW 2, whose program must lie beside this file as ptrstream-service.exe. See docs/guide/install.md. -->
<service>
  <id>ptrstream</id>
  <name>ptrstream</name>
  <description>Live PTR-TOF mixing ratios</description>

  <executable>%BASE%\venv\Scripts\python.exe</executable>
  <arguments>-m ptrstream run "%BASE%\ptrstream.toml"</arguments>
  <workingdirectory>%BASE%</workingdirectory>
  <env name="NUMBA_CACHE_DIR" value="%BASE%\data\cache"/>
  <env name="PYTHONUTF8" value="1"/>

  <!-- Enough for a local folder. A share needs an account that its server knows. -->
  <serviceaccount>
    <domain>NT AUTHORITY</domain>
    <user>LocalService</user>
  </serviceaccount>
  <!-- On the instrument's PC the acquisition comes first. -->
  <priority>belownormal</priority>

  <startmode>Automatic</startmode>
  <onfailure action="restart" delay="10 sec"/>
  <!-- The daemon gets Ctrl-C first, drains, and ends its own helper processes. -->
  <stopparentprocessfirst>true</stopparentprocessfirst>
  <stoptimeout>15 sec</stoptimeout>

  <logpath>%BASE%\data\logs</logpath>
  <log mode="roll-by-size">
    <sizeThreshold>5120</sizeThreshold>
    <keepFiles>4</keepFiles>
  </log>
</service>
